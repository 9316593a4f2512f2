// Command temporal runs a Temporal server that keeps all in memory, with the namespace "default".
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"time"

	"go.temporal.io/api/workflowservice/v1"
	"go.temporal.io/server/temporaltest"
	"google.golang.org/protobuf/types/known/durationpb"
)

func main() {
	address := flag.String("listen", "127.0.0.1:7233", "the `address` to listen on")
	flag.Parse()
	listener, err := net.Listen("tcp", *address)
	if err != nil {
		log.Fatal(err)
	}
	server := temporaltest.NewServer()
	service, ctx := server.GetDefaultClient().WorkflowService(), context.Background()
	_, err = service.RegisterNamespace(ctx, &workflowservice.RegisterNamespaceRequest{Namespace: "default", WorkflowExecutionRetentionPeriod: durationpb.New(24 * time.Hour)})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", listener.Addr())
	// The server picks its own port.
	for {
		outside, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		inside, err := net.Dial("tcp", server.GetFrontendHostPort())
		if err != nil {
			log.Fatal(err)
		}
		go relay(inside, outside)
		go relay(outside, inside)
	}
}

func relay(to, from net.Conn) {
	_, _ = io.Copy(to, from)
	_ = to.Close()
}
