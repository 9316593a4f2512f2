// Command webapp is a server to deploy in tests. Its arguments are its version, and how it is to misbehave.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
)

func main() {
	version, fault := os.Args[1], os.Args[2]
	log.Println("starting with", os.Environ())
	if fault == "crash" {
		os.Exit(3)
	}
	stopped, _ := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	if fault == "deaf" {
		<-stopped.Done()
		return
	}
	go answerDatagrams(version)
	http.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		switch {
		case fault == "sick":
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.URL.Path == "/slow":
			_ = http.NewResponseController(w).Flush()
			time.Sleep(2 * time.Second)
		case r.URL.Path == "/file":
			http.ServeFile(w, r, "/data/file")
			return
		case strings.HasSuffix(r.URL.Path, "/big"):
			fmt.Fprint(w, strings.Repeat(" ", 5000))
		}
		fmt.Fprint(w, version, os.Getenv("SUFFIX"))
	})
	// It drops whatever it is doing when it is told to stop, so only a drain can spare its clients.
	go func() { log.Fatal(http.ListenAndServe(":8080", nil)) }()
	<-stopped.Done()
}

func answerDatagrams(version string) {
	conn, err := new(net.ListenConfig).ListenPacket(context.Background(), "udp", ":5353")
	for err == nil {
		var from net.Addr
		if _, from, err = conn.ReadFrom(make([]byte, 1)); err == nil {
			_, err = conn.WriteTo([]byte(version), from)
		}
	}
	log.Print(errors.Unwrap(err))
}
