package notify

import (
	"fmt"
	"net"
	"net/textproto"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/server/deploy/internal/config"
)

// converse is a mail server that offers one extension and refuses one command. It returns the commands that it got.
func converse(conn net.Conn, extension, refused string) (commands []string) {
	text := textproto.NewConn(conn)
	defer text.Close()
	for reply := "220 ready"; text.PrintfLine("%s", reply) == nil; {
		line, err := text.ReadLine()
		if err != nil {
			break
		}
		command, _, _ := strings.Cut(line, " ")
		commands = append(commands, command)
		switch command {
		case refused:
			reply = "554 refused"
		case "EHLO":
			reply = "250-hello\r\n250 " + extension
		case "AUTH":
			reply = "235 welcome"
		case "DATA":
			_ = text.PrintfLine("354 go on")
			_, _ = text.ReadDotBytes()
			reply = "250 taken"
		default:
			reply = "250 fine"
		}
	}
	return commands
}

func TestEmailStopsAtTheFirstFailure(t *testing.T) {
	for _, c := range []struct{ extension, refused, commands, err string }{
		{extension: "AUTH PLAIN", commands: "EHLO AUTH MAIL RCPT RCPT DATA QUIT", err: "<nil>"},
		{extension: "STARTTLS", refused: "STARTTLS", commands: "EHLO STARTTLS", err: "start TLS: 554"},
		{extension: "AUTH PLAIN", refused: "AUTH", commands: "EHLO AUTH * QUIT", err: "log in as belay: 554"},
		{extension: "AUTH PLAIN", refused: "MAIL", commands: "EHLO AUTH MAIL", err: "from a@example.com: 554"},
		{extension: "AUTH PLAIN", refused: "RCPT", commands: "EHLO AUTH MAIL RCPT", err: "to b@example.com: 554"},
	} {
		listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
		testbed.Check(t, err)
		heard := make(chan []string, 1)
		go func() {
			defer close(heard)
			conn, err := listener.Accept()
			if err == nil {
				heard <- converse(conn, c.extension, c.refused)
			}
		}()
		n := Notifier{config: &config.Config{Email: &config.Email{
			Server: listener.Addr().String(), Username: "belay", Password: "password",
			From: "a@example.com", To: []string{"b@example.com", "c@example.com"},
		}}}
		err = n.email(t.Context(), &Event{Text: "deployed"}, nil)
		testbed.Check(t, listener.Close())
		testbed.Contains(t, fmt.Sprint(err), c.err)
		testbed.Equal(t, "the commands", strings.Join(<-heard, " "), c.commands)
	}
}
