package cut_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/cut"
)

func TestEveryCutFallsOnTheNearestBoundary(t *testing.T) {
	const text = "aé語😀\ufffd😀語éa"
	for at := range len(text) + 1 {
		before, after := at, at
		for !utf8.ValidString(text[:before]) {
			before--
		}
		for !utf8.ValidString(text[after:]) {
			after++
		}
		if got := cut.Head(text, at); got != text[:before] {
			t.Errorf("the first %d bytes: got %q, want %q", at, got, text[:before])
		}
		if got := cut.TrimStart(text[at:]); got != text[after:] {
			t.Errorf("from byte %d: got %q, want %q", at, got, text[after:])
		}
	}
}

func TestBinaryDataIsNotWornAway(t *testing.T) {
	data := strings.Repeat("\x80", 10)
	if len(cut.TrimEnd(data)) != 10 || len(cut.TrimStart(data)) != 7 {
		t.Errorf("got %q and %q", cut.TrimEnd(data), cut.TrimStart(data))
	}
}

func TestWriterKeepsEveryByteAndEveryCharacter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.Map(rapid.String(), func(s string) []byte { return []byte(s) })
		data := rapid.OneOf(text, rapid.SliceOf(rapid.Byte())).Draw(t, "data")
		var out []byte
		w := cut.NewWriter(ctxio.WriterFunc(func(p []byte) (int, error) {
			if utf8.Valid(data) && !utf8.Valid(p) {
				t.Fatalf("the write %q splits a character", p)
			}
			out = append(out, p...)
			return len(p), nil
		}))
		for piece := range slices.Chunk(data, rapid.IntRange(1, 5).Draw(t, "size")) {
			_, _ = w.Write(piece)
		}
		_ = w.Close()
		if !bytes.Equal(out, data) {
			t.Fatalf("got %q", out)
		}
	})
}
