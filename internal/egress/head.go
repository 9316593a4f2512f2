package egress

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// maxHeadBytes bounds the first line and the header of a message, and also its trailer.
const maxHeadBytes = 1 << 20

var errLongHead = fmt.Errorf("its header is over the limit of %d MiB", maxHeadBytes>>20)

// fields is the lines of a header or a trailer. They are kept as they were written,
// since net/http would change their order and their case.
type fields []string

// head is what comes before the body of an HTTP/1 message.
type head struct {
	line string
	fields
}

// readLine returns a line without its ending, and takes its length from room.
func readLine(in *bufio.Reader, room *int) (string, error) {
	var line []byte
	for {
		part, err := in.ReadSlice('\n')
		*room -= len(part)
		if *room < 0 {
			return "", errLongHead
		}
		line = append(line, part...)
		switch {
		case err == nil:
			return strings.TrimSuffix(string(line[:len(line)-1]), "\r"), nil
		case errors.Is(err, io.EOF):
			return "", io.ErrUnexpectedEOF
		case !errors.Is(err, bufio.ErrBufferFull):
			return "", err
		}
	}
}

func readFields(in *bufio.Reader, room int) (fields, error) {
	var f fields
	for {
		line, err := readLine(in, &room)
		if err != nil || line == "" {
			return f, err
		}
		f = append(f, line)
	}
}

func readHead(in *bufio.Reader) (head, error) {
	var h head
	var err error
	room := maxHeadBytes
	// Some programs send an empty line after a body.
	for h.line == "" {
		h.line, err = readLine(in, &room)
		if err != nil {
			return head{}, err
		}
	}
	h.fields, err = readFields(in, room)
	return h, err
}

// text returns the lines as they are sent, with the empty one that ends them.
func (f fields) text() string {
	var text strings.Builder
	for _, line := range f {
		text.WriteString(line + "\r\n")
	}
	return text.String() + "\r\n"
}

func (h head) text() string { return h.line + "\r\n" + h.fields.text() }

func isNamed(line, name string) bool {
	own, _, _ := strings.Cut(line, ":")
	return strings.EqualFold(strings.TrimRight(own, " \t"), name)
}

func (f fields) values(name string) []string {
	var values []string
	for _, line := range f {
		if isNamed(line, name) {
			_, value, _ := strings.Cut(line, ":")
			values = append(values, strings.Trim(value, " \t"))
		}
	}
	return values
}

// get returns all the values of a field as one list.
func (f fields) get(name string) string { return strings.Join(f.values(name), ", ") }

func (f fields) without(name string) fields {
	return slices.DeleteFunc(slices.Clone(f), func(line string) bool { return isNamed(line, name) })
}

// with gives a field one value, in the place that it had.
func (f fields) with(name, value string) fields {
	at := slices.IndexFunc(f, func(line string) bool { return isNamed(line, name) })
	return slices.Insert(f.without(name), max(at, 0), name+": "+value)
}

// check refuses the lines that a server might read in another way than the proxy does.
func (f fields) check() error {
	for _, line := range f {
		name, value, found := strings.Cut(line, ":")
		if !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return fmt.Errorf("%.100q is not a header line", line)
		}
	}
	return nil
}

// contentLength returns the length that is announced, or absent if none is.
func (f fields) contentLength(absent int64) (int64, error) {
	values := slices.Compact(f.values("Content-Length"))
	if len(values) == 0 {
		return absent, nil
	}
	n, err := strconv.ParseUint(values[0], 10, 63)
	if err != nil || len(values) > 1 {
		return 0, fmt.Errorf("its Content-Length, %.100q, is not one number", f.get("Content-Length"))
	}
	return int64(n), nil
}

// closes reports whether a message of an HTTP version is the last on its connection.
func (f fields) closes(version string) bool {
	options := f.values("Connection")
	if version == "HTTP/1.0" {
		return !httpguts.HeaderValuesContainsToken(options, "keep-alive")
	}
	return httpguts.HeaderValuesContainsToken(options, "close")
}
