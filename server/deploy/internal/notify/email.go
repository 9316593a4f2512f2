package notify

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"net/smtp"
	"strings"
	"time"

	"github.com/belay-run/belay/server/deploy/internal/config"
)

func (n *Notifier) email(ctx context.Context, e *Event, _ []byte) error {
	settings := n.config.Email
	addresses, err := mail.ParseAddressList(strings.Join(append([]string{settings.From}, settings.To...), ","))
	if err != nil {
		return err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", settings.Server)
	if err != nil {
		return err
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer stop()
	client, err := logIn(conn, settings)
	if err != nil {
		return err
	}
	from, to := addresses[0], addresses[1:]
	if err := submit(client, from, to, e.message(from, to)); err != nil {
		return err
	}
	_ = client.Quit() // the server has taken the message
	return nil
}

// logIn greets the server, secures the connection if it can, and authenticates if there is a username.
func logIn(conn net.Conn, settings *config.Email) (*smtp.Client, error) {
	host, port, err := net.SplitHostPort(settings.Server)
	if err != nil {
		return nil, err
	}
	secure := &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12}
	if port == "465" {
		conn = tls.Client(conn, secure)
	}
	client, err := smtp.NewClient(conn, host)
	if err != nil {
		return nil, err
	}
	offered, _ := client.Extension("STARTTLS")
	if offered {
		if err := client.StartTLS(secure); err != nil {
			return nil, fmt.Errorf("start TLS: %w", err)
		}
	}
	if settings.Username == "" {
		return client, nil
	}
	// PlainAuth sends no password in the clear.
	if err := client.Auth(smtp.PlainAuth("", settings.Username, string(settings.Password), host)); err != nil {
		return nil, fmt.Errorf("log in as %s: %w", settings.Username, err)
	}
	return client, nil
}

func submit(client *smtp.Client, from *mail.Address, to []*mail.Address, message []byte) error {
	if err := client.Mail(from.Address); err != nil {
		return fmt.Errorf("send from %s: %w", from.Address, err)
	}
	for _, address := range to {
		if err := client.Rcpt(address.Address); err != nil {
			return fmt.Errorf("send to %s: %w", address.Address, err)
		}
	}
	data, err := client.Data()
	if err != nil {
		return err
	}
	if _, err := data.Write(message); err != nil {
		return err
	}
	return data.Close()
}

func (e *Event) message(from *mail.Address, to []*mail.Address) []byte {
	var recipients []string
	for _, address := range to {
		recipients = append(recipients, address.String())
	}
	var message bytes.Buffer
	fmt.Fprintf(&message, "From: %s\nTo: %s\n", from, strings.Join(recipients, ", "))
	fmt.Fprintf(&message, "Subject: %s\n", mime.QEncoding.Encode("utf-8", e.Text))
	fmt.Fprintf(&message, "Date: %s\nMessage-ID: <%s@belay.invalid>\n", e.Time.Format(time.RFC1123Z), e.ID)
	fmt.Fprint(&message, "MIME-Version: 1.0\nContent-Type: text/plain; charset=utf-8\n")
	fmt.Fprint(&message, "Content-Transfer-Encoding: quoted-printable\n\n")
	text := quotedprintable.NewWriter(&message)
	fmt.Fprintln(text, e.describe())
	_ = text.Close() // a Buffer does not fail
	return message.Bytes()
}
