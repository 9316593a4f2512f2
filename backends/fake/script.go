package fake

import (
	"context"
	"io"
	"path"
)

// Script stands in for a command, and returns its exit status. It must return
// soon after ctx ends, which is how a command is killed.
type Script func(ctx context.Context, p *Process) int

// Reply returns a script that prints stdout and exits with status.
func Reply(stdout string, status int) Script {
	return func(_ context.Context, p *Process) int {
		_, _ = io.WriteString(p.Stdout, stdout)
		return status
	}
}

// Process is what a Script sees of its command and its sandbox.
type Process struct {
	// Command is the command, written as for Backend.On.
	Command string
	// Argv is what a real backend would execute.
	Argv []string
	// Env is the sandbox's environment with the command's on top.
	Env            map[string]string
	Workdir        string
	Stdin          io.Reader
	Stdout, Stderr io.Writer

	files *memFS
}

func (p *Process) abs(name string) string { return absIn(p.Workdir, name) }

func absIn(dir, name string) string {
	if path.IsAbs(name) {
		return name
	}
	return path.Join(dir, name)
}

// ReadFile returns a file of the sandbox.
func (p *Process) ReadFile(name string) ([]byte, error) { return p.files.readFile(p.abs(name)) }

// WriteFile replaces or creates a file of the sandbox, and its missing parents.
func (p *Process) WriteFile(name string, data []byte) error {
	return p.files.writeFile(p.abs(name), data)
}

// RemoveAll removes a file or directory of the sandbox, if it exists.
func (p *Process) RemoveAll(name string) error { return p.files.removeAll(p.abs(name)) }
