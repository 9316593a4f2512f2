package guest

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/procs"
)

func FuzzRequest(f *testing.F) {
	f.Add((&Request{Argv: []string{"sh", "-c"}, Env: []string{"A=1"}, Dir: "/", Groups: []uint32{7}}).encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if req, err := readRequest(bufio.NewReader(bytes.NewReader(data))); err == nil {
			roundTrip(t, req)
		}
	})
}

func roundTrip(t rapid.TB, req *Request) {
	if again, err := readRequest(bufio.NewReader(bytes.NewReader(req.encode()))); err != nil || !reflect.DeepEqual(again, req) {
		t.Fatalf("%+v became %+v: %v", req, again, err)
	}
}

func TestRequestsSurviveTheWire(t *testing.T) {
	texts := rapid.SliceOfN(rapid.String(), 1, -1)
	rapid.Check(t, func(t *rapid.T) {
		roundTrip(t, &Request{
			Argv: texts.Draw(t, "argv"), Env: texts.Draw(t, "env"), Dir: rapid.String().Draw(t, "dir"),
			UID: rapid.Uint32().Draw(t, "uid"), Groups: rapid.SliceOfN(rapid.Uint32(), 1, -1).Draw(t, "groups"), Tag: procs.NewTag(),
		})
	})
}

func FuzzSidecarReplies(f *testing.F) {
	var seed bytes.Buffer
	w := newWire(nil, &seed)
	_ = w.sendEntry(fstree.Entry{Path: "f", Meta: fstree.Meta{Kind: fstree.File, Size: 1}}, strings.NewReader("x"))
	_ = w.finish(&message{Tree: &fstree.Node{Meta: fstree.Meta{Kind: fstree.Dir}, Children: []*fstree.Node{{Name: "f"}}}}, nil)
	f.Add(seed.Bytes())
	seed = bytes.Buffer{}
	_ = newWire(nil, &seed).finish(&message{Tree: &fstree.Node{Meta: fstree.Meta{Kind: fstree.Dir}, Children: []*fstree.Node{{Name: "f"}}}}, nil)
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, replies []byte) {
		sidecar := func() *Sidecar { return NewSidecar(bytes.NewReader(replies), io.Discard, func() {}) }
		check := func(p string) {
			if !filepath.IsLocal(p) {
				t.Fatalf("the path %q was let through", p)
			}
		}
		if tree, err := sidecar().Scan(context.Background(), "/", fstree.Filter{}); err == nil {
			tree.Walk(".", func(p string, _ *fstree.Node) bool { check(p); return true })
		}
		_ = sidecar().CopyOut(context.Background(), "/", func(e fstree.Entry, content io.Reader) error {
			check(e.Path)
			_, err := io.CopyN(io.Discard, content, 1<<20)
			if err == io.EOF { //nolint:errorlint // as CopyN returns it
				return nil
			}
			return io.ErrShortBuffer
		})
	})
}

type deadEnd struct {
	io.Reader
	io.Writer
	closed *int32
}

func (d deadEnd) Close() error { atomic.StoreInt32(d.closed, 1); return nil }

func FuzzTunnel(f *testing.F) {
	f.Add([]byte{frameReady, 0, 0, 0, 0, 0, 0, frameOpen, 0, 0, 0, 1, 0, 2, 0, 80, frameData, 0, 0, 0, 1, 0, 1, 'x', frameEnd, 0, 0, 0, 1, 0, 0, frameClose, 0, 0, 0, 1, 0, 0})
	f.Fuzz(func(t *testing.T, frames []byte) {
		var opened []*int32
		_ = Tunnel(bytes.NewReader(frames), io.Discard, func() {}, func() {}, func(int) io.ReadWriteCloser {
			opened = append(opened, new(int32))
			return deadEnd{strings.NewReader("reply"), io.Discard, opened[len(opened)-1]}
		})
		for _, closed := range opened {
			if atomic.LoadInt32(closed) == 0 {
				t.Fatal("a connection was left open")
			}
		}
	})
}
