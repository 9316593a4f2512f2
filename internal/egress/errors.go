package egress

import (
	"errors"
	"fmt"
	"io"
	"net/http"
)

var errNoProxy = errors.New("a host that has a bound secret cannot serve as a proxy")

// explain words the failure to reach a host as an answer for the sandbox.
func explain(host string, err error) (status int, text string) {
	if _, refused := errors.AsType[refusal](err); refused {
		return http.StatusForbidden, fmt.Sprintf("belay refused the connection to %s: %v\n", host, err)
	}
	return http.StatusBadGateway, fmt.Sprintf("belay cannot reach %s: %v\n", host, err)
}

func explainBadRequest(err error) string {
	return fmt.Sprintf("belay cannot pass the request on: %v\n", err)
}

// writeError writes an answer of the proxy's own, after which the connection is closed.
func writeError(client io.Writer, status int, text string) {
	header := fields{
		"Content-Type: text/plain; charset=utf-8",
		fmt.Sprintf("Content-Length: %d", len(text)),
		"Connection: close",
	}
	fmt.Fprintf(client, "HTTP/1.1 %d %s\r\n%s%s", status, http.StatusText(status), header.text(), text)
}

// endWith answers with an error, and sees the client off.
func endWith(client *peer, status int, text string) {
	writeError(client, status, text)
	client.finish()
	client.drain()
}

func badRequest(client *peer, err error) {
	endWith(client, http.StatusBadRequest, explainBadRequest(err))
}

func cannotServe(client *peer, host string, err error) {
	status, text := explain(host, err)
	endWith(client, status, text)
}
