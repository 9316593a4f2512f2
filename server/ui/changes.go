package ui

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/cut"
)

// How much of a step's changes the page gets.
const maxChanges, maxFiles, maxLines, maxFileLines, maxLineBytes = 2000, 200, 10_000, 1000, 1000

func pointOf(r *http.Request) engine.Point {
	return engine.Point{Run: r.PathValue("run"), Step: r.FormValue("step"), Sandbox: r.FormValue("sandbox")}
}

func sinceOf(r *http.Request) engine.DiffOptions {
	if r.FormValue("all") != "" {
		return engine.DiffOptions{Since: engine.Beginning}
	}
	return engine.DiffOptions{}
}

type changeList struct {
	Changes []engine.Change `json:"changes"`
	Total   int             `json:"total"`
}

func (s server) changes(r *http.Request) (changeList, error) {
	changes, err := s.Engine.Diff(r.Context(), pointOf(r), sinceOf(r))
	return changeList{changes[:min(len(changes), maxChanges)], len(changes)}, err
}

type patch struct {
	Files []*filePatch `json:"files"`
	// Cut is set if there are more files.
	Cut bool `json:"cut,omitempty"`
}

type filePatch struct {
	Path string `json:"path"`
	// Notes are such as "new file" and "binary".
	Notes []string `json:"notes,omitempty"`
	// Lines has the start of its hunks. Added and Removed count all of them.
	Lines   []string `json:"lines,omitempty"`
	Cut     bool     `json:"cut,omitempty"`
	Added   int      `json:"added"`
	Removed int      `json:"removed"`

	binary bool
}

func (s server) patch(r *http.Request) (p patch, err error) {
	err = ctxio.Pipe(func(w io.Writer) error { return s.Engine.Patch(r.Context(), pointOf(r), sinceOf(r), w) }, p.read)
	if p.Cut {
		err = nil
	}
	return p, err
}

// read takes the start of what Engine.Patch writes.
func (p *patch) read(r io.Reader) error {
	in, lines := bufio.NewReaderSize(r, 64<<10), 0
	var file *filePatch
	for {
		start, err := in.ReadSlice('\n')
		line := strings.TrimSuffix(string(start), "\n")
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = in.ReadSlice('\n')
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if names, ok := strings.CutPrefix(line, "diff --git "); ok {
			if p.Cut = len(p.Files) == maxFiles || lines > maxLines; p.Cut {
				return errEnough
			}
			file = &filePatch{Path: pathIn(names)}
			p.Files = append(p.Files, file)
		} else if file.add(line) {
			lines++
		}
	}
}

// pathIn takes "a/PATH b/PATH", in which a path with anything unusual is quoted.
func pathIn(names string) string {
	name := names[:len(names)/2]
	if plain, err := strconv.Unquote(name); err == nil {
		name = plain
	}
	return strings.TrimPrefix(name, "a/")
}

// add reports whether it has kept the line.
func (f *filePatch) add(line string) bool {
	switch {
	case f.binary:
		return false
	case line == "GIT binary patch":
		f.binary, f.Notes = true, append(f.Notes, "binary")
		return false
	case f.Lines == nil && !strings.HasPrefix(line, "@@"):
		if note, _, _ := strings.Cut(line, " mode"); note == "new file" || note == "deleted file" {
			f.Notes = append(f.Notes, note)
		} else if note == "new" {
			f.Notes = append(f.Notes, line)
		}
		if strings.HasSuffix(line, " 120000") {
			f.Notes = append(f.Notes, "symbolic link")
		}
		return false
	case strings.HasPrefix(line, "+"):
		f.Added++
	case strings.HasPrefix(line, "-"):
		f.Removed++
	}
	if len(line) > maxLineBytes {
		line = cut.Head(line, maxLineBytes) + "…"
	}
	if f.Cut = len(f.Lines) == maxFileLines; !f.Cut {
		f.Lines = append(f.Lines, line)
	}
	return !f.Cut
}
