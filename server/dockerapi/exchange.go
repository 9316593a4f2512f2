package dockerapi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/containerd/errdefs/pkg/errhttp"
	"github.com/docker/docker/api/types"
	"github.com/docker/docker/api/types/filters"
	timetypes "github.com/docker/docker/api/types/time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
)

// maxJSONBytes bounds a request's body, unless that is an archive.
const maxJSONBytes = 4 << 20

// exchange is a request, and the http.ResponseWriter for it.
type exchange struct {
	*http.Request
	w http.ResponseWriter
	// version is the API's that the client asked for, and id is what the path names.
	version, id string

	// status is zero until the response has begun.
	status int
	err    error
	// hangUp is set once the connection has been taken over.
	hangUp func()
}

func (x *exchange) Header() http.Header { return x.w.Header() }

func (x *exchange) WriteHeader(status int) {
	if x.status == 0 {
		x.status = status
		x.w.WriteHeader(status)
	}
}

func (x *exchange) Write(p []byte) (int, error) {
	x.WriteHeader(http.StatusOK)
	return x.w.Write(p)
}

// begin sends the headers of a response that is a stream.
func (x *exchange) begin(contentType string) {
	x.Header().Set("Content-Type", contentType)
	x.WriteHeader(http.StatusOK)
	x.flush()
}

func (x *exchange) flush() { _ = http.NewResponseController(x.w).Flush() } // the next write fails too

// send writes one JSON value of a stream.
func send[T any](x *exchange, value T) error {
	if x.status == 0 {
		x.begin("application/json")
	}
	defer x.flush()
	return encode(x, value)
}

func encode[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// reply answers with a value, unless there is an error.
func reply[T any](x *exchange, status int, value T, err error) error {
	if err != nil {
		return err
	}
	x.Header().Set("Content-Type", "application/json")
	x.WriteHeader(status)
	return encode(x, value)
}

// done answers with no body, unless there is an error.
func (x *exchange) done(status int, err error) error {
	if err == nil {
		x.WriteHeader(status)
	}
	return err
}

// finish reports the error, if it still can, and otherwise that the response is incomplete.
func (x *exchange) finish() (cutShort bool) {
	switch {
	case x.hangUp != nil:
		x.hangUp()
	case x.err == nil:
	case x.status != 0:
		return true
	case cerrdefs.IsNotModified(x.err):
		x.WriteHeader(http.StatusNotModified)
	default:
		_ = reply(x, statusOf(x.err), types.ErrorResponse{Message: x.err.Error()}, nil) // the client may have gone
	}
	return false
}

func statusOf(err error) int {
	switch {
	case errors.Is(err, container.ErrImageNotFound):
		return http.StatusNotFound
	case errors.Is(err, container.ErrInvalid):
		return http.StatusBadRequest
	}
	return errhttp.ToHTTP(err)
}

func invalid(format string, args ...any) error {
	return fault.Newf(cerrdefs.ErrInvalidArgument, format, args...)
}

// decode reads the body, which may be empty.
func decode[T any](x *exchange) (value T, err error) {
	body, err := io.ReadAll(io.LimitReader(x.Body, maxJSONBytes+1))
	switch given := x.Request.Header.Get("Content-Type"); {
	case err != nil:
		return value, invalid("read the request: %w", err)
	case len(body) > maxJSONBytes:
		return value, invalid("the request's body is larger than the limit of 4 MiB")
	case len(bytes.TrimSpace(body)) == 0:
		return value, nil
	case !isJSON(given):
		return value, invalid("unsupported Content-Type header (%s): must be 'application/json'", given)
	}
	if err := json.Unmarshal(body, &value); err != nil {
		return value, invalid("invalid JSON: %w", err)
	}
	return value, nil
}

func isJSON(contentType string) bool {
	kind, _, _ := mime.ParseMediaType(contentType)
	return kind == "application/json"
}

func (x *exchange) param(name string) string { return x.URL.Query().Get(name) }

// is reads a parameter as Docker does: all is true that is not plainly false.
func (x *exchange) is(name string) bool {
	return !slices.Contains([]string{"", "0", "no", "false", "none"}, strings.ToLower(strings.TrimSpace(x.param(name))))
}

// isUnless is is for a parameter that is true by default.
func (x *exchange) isUnless(name string) bool { return x.param(name) == "" || x.is(name) }

// number returns nil for a parameter that is not given.
func (x *exchange) number(name string) (*int, error) {
	if x.param(name) == "" {
		return nil, nil
	}
	n, err := strconv.Atoi(x.param(name))
	if err != nil {
		return nil, invalid("the parameter %s must be a whole number, not %q", name, x.param(name))
	}
	return &n, nil
}

func (x *exchange) filters() (filters.Args, error) {
	args, err := filters.FromJSON(x.param("filters"))
	if err != nil {
		return args, invalid(`invalid filter; write JSON such as {"label":["a=1"]}`)
	}
	return args, nil
}

// period reads since and until, in seconds. Either may be zero.
func (x *exchange) period() (since, until time.Time, err error) {
	for name, t := range map[string]*time.Time{"since": &since, "until": &until} {
		seconds, nanoseconds, err := timetypes.ParseTimestamps(cmp.Or(x.param(name), "0"), 0)
		if err != nil {
			return since, until, invalid("the parameter %s must be seconds since 1970, not %q", name, x.param(name))
		} else if seconds != 0 || nanoseconds != 0 {
			*t = time.Unix(seconds, nanoseconds)
		}
	}
	return since, until, nil
}
