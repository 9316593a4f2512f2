package guest

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/belay-run/belay/internal/procs"
)

// Request asks a local sandbox's PID 1 to start a command.
//
// The host passes the command's stdio and a fresh socket over the control
// socket, and writes the request to the fresh one. The answer is two bytes at
// most, so there is nothing in it to distrust: an errno from starting the
// command and, if that was zero, its exit status.
type Request struct {
	Argv, Env []string
	Dir       string
	UID, GID  uint32
	Groups    []uint32
	Tag       procs.Tag
}

// maxRequestBytes is well above what execve accepts.
const maxRequestBytes = 16 << 20

// encode writes numbers as varints, and lists and strings behind their lengths.
func (r *Request) encode() []byte {
	var b []byte
	for _, n := range []uint64{uint64(r.Tag), uint64(r.UID), uint64(r.GID), uint64(len(r.Groups))} {
		b = binary.AppendUvarint(b, n)
	}
	for _, g := range r.Groups {
		b = binary.AppendUvarint(b, uint64(g))
	}
	for _, list := range [][]string{{r.Dir}, r.Argv, r.Env} {
		b = binary.AppendUvarint(b, uint64(len(list)))
		for _, s := range list {
			b = append(binary.AppendUvarint(b, uint64(len(s))), s...)
		}
	}
	return b
}

var errBadRequest = errors.New("malformed request")

func readRequest(in *bufio.Reader) (*Request, error) {
	d := requestDecoder{in: in, budget: maxRequestBytes}
	r := &Request{Tag: procs.Tag(d.number()), UID: uint32(d.number()), GID: uint32(d.number())}
	for range d.length(4) {
		r.Groups = append(r.Groups, uint32(d.number()))
	}
	dir := d.strings()
	r.Argv, r.Env = d.strings(), d.strings()
	if d.err != nil || len(dir) != 1 || len(r.Argv) == 0 {
		return nil, errBadRequest
	}
	r.Dir = dir[0]
	return r, nil
}

// requestDecoder yields zero values after its first error.
type requestDecoder struct {
	in     *bufio.Reader
	budget uint64
	err    error
}

func (d *requestDecoder) number() (n uint64) {
	if d.err == nil {
		n, d.err = binary.ReadUvarint(d.in)
	}
	return n
}

// length reads how many items of a given size follow, and charges them to the budget.
func (d *requestDecoder) length(itemSize uint64) uint64 {
	n := d.number()
	if d.err != nil || n > d.budget/itemSize {
		d.err = errBadRequest
		return 0
	}
	d.budget -= n * itemSize
	return n
}

func (d *requestDecoder) strings() (list []string) {
	for n := d.length(16); n > 0 && d.err == nil; n-- {
		s := make([]byte, d.length(1))
		if d.err == nil {
			_, d.err = io.ReadFull(d.in, s)
		}
		list = append(list, string(s))
	}
	return list
}
