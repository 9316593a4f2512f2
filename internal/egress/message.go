package egress

import (
	"bufio"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
)

// Lengths of a body that are not a number of bytes.
const (
	inChunks   = -1
	untilClose = -2
)

// request is the head of an HTTP/1 request.
type request struct {
	method, target, version string
	fields
	length int64
}

var requestLine = regexp.MustCompile("^([-!#$%&'*+.^_`|~0-9A-Za-z]+) ([^\x00-\x20\x7f]+) (HTTP/1\\.[01])$")

// readRequest is strict about where a request ends. If a server disagreed, it
// could take the next request, which holds a secret, for the body of this one.
func readRequest(in *bufio.Reader) (*request, error) {
	h, err := readHead(in)
	if err != nil {
		return nil, err
	}
	parts := requestLine.FindStringSubmatch(h.line)
	if parts == nil {
		return nil, fmt.Errorf("%.100q is not the first line of an HTTP/1 request", h.line)
	}
	if err := h.check(); err != nil {
		return nil, err
	}
	r := &request{method: parts[1], target: parts[2], version: parts[3], fields: h.fields}
	if r.values("Transfer-Encoding") == nil {
		r.length, err = r.contentLength(0)
		return r, err
	}
	if !strings.EqualFold(r.get("Transfer-Encoding"), "chunked") || r.version != "HTTP/1.1" {
		return nil, errors.New("its Transfer-Encoding can only be chunked, and only in HTTP/1.1")
	}
	if r.values("Content-Length") != nil {
		return nil, errors.New("it has both Transfer-Encoding and Content-Length")
	}
	r.length = inChunks
	return r, nil
}

func (r *request) text() string {
	return head{line: r.method + " " + r.target + " " + r.version, fields: r.fields}.text()
}

var wholeURL = regexp.MustCompile(`^((?i)https?)://(?:[^/?#]*@)?([^/?#]*)(.*)$`)

// takeURL reduces a whole URL to the path and the query that a server expects. It returns
// where the URL leads. The text is not parsed further, so that it reaches the server as it is.
func (r *request) takeURL() (target, error) {
	parts := wholeURL.FindStringSubmatch(r.target)
	if parts == nil {
		return target{}, errors.New("this is belay's proxy, and a request to it needs a whole http or https URL")
	}
	to := target{scheme: strings.ToLower(parts[1])}
	var err error
	to.destination, err = parseDestination(parts[2], to.defaultPort())
	if err != nil {
		return target{}, err
	}
	r.target = parts[3]
	if r.target == "" && r.method == http.MethodOptions {
		r.target = "*"
	} else if !strings.HasPrefix(r.target, "/") {
		r.target = "/" + r.target
	}
	if r.values("Host") == nil {
		r.fields = r.with("Host", parts[2])
	}
	return to, nil
}

// response is the head of an HTTP/1 response.
type response struct {
	head
	version string
	status  int
	length  int64
}

var statusLine = regexp.MustCompile(`^(HTTP/1\.\d) +(\d{3})( |$)`)

// readResponse reads the answer to a request with a method.
func readResponse(in *bufio.Reader, method string) (*response, error) {
	h, err := readHead(in)
	if err != nil {
		return nil, err
	}
	parts := statusLine.FindStringSubmatch(h.line)
	if parts == nil {
		return nil, errors.New("its answer is not HTTP/1")
	}
	r := &response{head: h, version: parts[1]}
	r.status, _ = strconv.Atoi(parts[2]) // three digits
	switch {
	case !hasBody(method, r.status):
	case r.values("Transfer-Encoding") == nil:
		r.length, err = r.contentLength(untilClose)
	case strings.HasSuffix(strings.ToLower(r.get("Transfer-Encoding")), "chunked"):
		r.length = inChunks
	default:
		r.length = untilClose
	}
	return r, err
}

func hasBody(method string, status int) bool {
	if method == http.MethodHead || status < http.StatusOK {
		return false
	}
	return status != http.StatusNoContent && status != http.StatusNotModified
}
