package mcp

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"testing"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/belay-run/belay/internal/testbed"
)

func TestServerOutlivesRequestsOverItsLimits(t *testing.T) {
	const limit = 100_000 // more than one read takes
	in, requests := io.Pipe()
	out, answers := io.Pipe()
	server := sdk.NewServer(&sdk.Implementation{Name: "test"}, nil)
	session, err := server.Connect(t.Context(), tolerantTransport(in, answers, limit), nil)
	testbed.Check(t, err)

	ofSize := func(size int, format string) string {
		return fmt.Sprintf(format, strings.Repeat("x", size-len(format)+len("%s")))
	}
	const ping = `{"jsonrpc":"2.0","id":1,"method":"ping","params":{"_meta":{"pad":"%s"}}}`
	const idLast = `{"method":"ping","params":{"id":9,"a":["\"}\\","%s"]},"jsonrpc":"2.0","id":"a\"}"}`
	const notification = `{"jsonrpc":"2.0","method":"notifications/progress","params":{"message":"%s"}}`
	deep := strings.Repeat("[", 2000) + strings.Repeat("]", 2000)
	replies := bufio.NewReader(out)
	for _, c := range []struct{ request, want string }{
		{request: ofSize(limit, ping), want: `"id":1,"result"`},
		{request: ofSize(limit+1, ping), want: `"id":1,"error":{"code":-32600,"message":"the request has 100001 bytes`},
		{request: ofSize(3*limit, idLast), want: `"id":"a\"}","error"`},
		{request: ofSize(2*limit, "{%s"), want: `"id":null,"error"`},
		{request: `{"jsonrpc":"2.0","id":2,"method":"ping","params":` + deep + "}", want: `"id":2,"error"`},
		{request: ofSize(2*limit, notification) + "\n" + ofSize(100, ping), want: `"id":1,"result"`},
	} {
		go fmt.Fprintln(requests, c.request)
		reply, err := replies.ReadString('\n')
		testbed.Check(t, err)
		testbed.Contains(t, reply, c.want)
	}
	testbed.Check(t, requests.Close())
	testbed.Check(t, session.Wait())
}
