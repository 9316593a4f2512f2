package sandbox

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/moby/sys/user"

	"github.com/belay-run/belay/internal/fstree"
)

// FileReader is the part of a Machine that reads files.
type FileReader interface {
	CopyOut(ctx context.Context, path string, sink fstree.Sink) error
}

// LookupUser resolves "name[:group]" against the sandbox's own account files.
// An empty name is root.
func LookupUser(ctx context.Context, m FileReader, name string) (*user.ExecUser, error) {
	var files [2][]byte
	for i, p := range []string{"/etc/passwd", "/etc/group"} {
		var err error
		if files[i], err = readFile(ctx, m, p, 8<<20); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("look up the user %q: %w", name, err)
		}
	}
	u, err := user.GetExecUser(name, &user.ExecUser{Home: "/"}, bytes.NewReader(files[0]), bytes.NewReader(files[1]))
	if err != nil {
		return nil, invalid("the sandbox has no user %q: %w", name, err)
	}
	return u, nil
}
