package mcp

import (
	"archive/tar"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/ctxio"
)

func addTool[In, Out any](protocol *sdk.Server, name, description string, handle func(context.Context, In) (Out, error)) {
	sdk.AddTool(protocol, &sdk.Tool{Name: name, Description: description}, func(ctx context.Context, _ *sdk.CallToolRequest, in In) (*sdk.CallToolResult, Out, error) {
		out, err := handle(ctx, in)
		if err != nil {
			err = errors.New(clipped(err.Error()))
		}
		return nil, out, err
	})
}

func (s *server) addTools(p *sdk.Server) {
	addTool(p, "create", "Create a sandbox, with its working directory in /workspace. Images: "+strings.Join(s.config.Images, ", "), s.create)
	addTool(p, "exec", "Run a shell script in a sandbox. Its files are saved as a step, even if it fails. Long output is cut in the middle.", s.exec)
	addTool(p, "read_file", "Read a file of a sandbox, 32 KiB at a time.", s.readFile)
	addTool(p, "write_file", "Write a file as the sandbox's user, creating its directories. A file that exists keeps its mode and owner.", s.writeFile)
	addTool(p, "checkpoint", "Give the sandbox's present files a name, to roll back to or fork from.", s.checkpoint)
	addTool(p, "list", "List the sandboxes, or the steps of one.", s.list)
	addTool(p, "diff", "Show what changed in a sandbox's files between two steps.", s.diff)
	addTool(p, "rollback", "Put a sandbox's files back as they were after a step. Later steps are kept, and can be gone back to.", s.rollback)
	addTool(p, "fork", "Create an independent sandbox with the files that another had after a step.", s.fork)
	addTool(p, "remove", "Delete a sandbox and its steps.", s.remove)
}

// ref names a sandbox.
type ref struct {
	Sandbox string `json:"sandbox" jsonschema:"the sandbox's id"`
}

type stepResult struct {
	Step string `json:"step" jsonschema:"the step that has the files now"`
}

func stepOf(step *engine.Step, err error) (stepResult, error) {
	if err != nil {
		return stepResult{}, err
	}
	return stepResult{step.ID}, nil
}

// stepping adapts a tool that makes one step.
func (s *server) stepping(ctx context.Context, id string, do func(*engine.Session) (*engine.Step, error)) (out stepResult, err error) {
	err = s.with(ctx, id, func(session *engine.Session) (err error) {
		out, err = stepOf(do(session))
		return err
	})
	return out, err
}

type createInput struct {
	Image string `json:"image,omitempty" jsonschema:"one of the images offered; the first by default"`
}

func (s *server) create(ctx context.Context, in createInput) (ref, error) {
	wf, err := s.workflow(in.Image)
	if err != nil {
		return ref{}, err
	}
	session, err := s.engine.StartSession(ctx, wf, engine.StartOptions{Options: engine.Options{Backend: s.config.Backend}})
	if err != nil {
		return ref{}, err
	}
	s.adopt(session)
	return ref{session.ID()}, nil
}

type execInput struct {
	Sandbox        string `json:"sandbox" jsonschema:"the sandbox's id"`
	Command        string `json:"command" jsonschema:"a script for sh"`
	TimeoutSeconds uint   `json:"timeout_seconds,omitempty" jsonschema:"120 by default, and at most 3600"`
}

type execResult struct {
	Step     string `json:"step"`
	ExitCode *int   `json:"exit_code,omitempty" jsonschema:"absent if the command was stopped"`
	Error    string `json:"error,omitempty"`
	Stdout   string `json:"stdout"`
	Stderr   string `json:"stderr"`
}

func (s *server) exec(ctx context.Context, in execInput) (out execResult, err error) {
	timeout := time.Duration(min(cmp.Or(in.TimeoutSeconds, 120), 3600)) * time.Second
	err = s.with(ctx, in.Sandbox, func(session *engine.Session) error {
		step, err := session.Exec(ctx, in.Command, timeout)
		if err == nil {
			attempt := step.Attempts[len(step.Attempts)-1]
			out = execResult{Step: step.ID, ExitCode: attempt.ExitCode, Error: clipped(attempt.Error)}
		}
		return err
	})
	if err != nil {
		return out, err
	}
	streams := map[container.Stream]*clip{container.Stdout: newClip(), container.Stderr: newClip()}
	err = s.engine.Logs(ctx, in.Sandbox, engine.LogOptions{Step: out.Step}, func(e engine.Event) error {
		if c := e.Connection; e.Kind == engine.EventConnection && !c.Allowed {
			fmt.Fprintf(streams[container.Stderr], "belay refused a connection to %s:%d: %s\n", c.Host, c.Port, c.Reason)
		} else if e.Kind == engine.EventOutput {
			_, _ = streams[e.Output.Stream].Write(e.Output.Data)
		}
		return nil
	})
	out.Stdout, out.Stderr = streams[container.Stdout].String(), streams[container.Stderr].String()
	return out, err
}

type readInput struct {
	Sandbox string `json:"sandbox" jsonschema:"the sandbox's id"`
	Path    string `json:"path" jsonschema:"absolute, or relative to the working directory"`
	Offset  uint64 `json:"offset,omitempty" jsonschema:"the byte to start at"`
}

type readResult struct {
	Content    string `json:"content"`
	Base64     bool   `json:"base64,omitempty" jsonschema:"set if the content is not text, and is encoded"`
	Size       int64  `json:"size"`
	NextOffset int64  `json:"next_offset,omitempty" jsonschema:"set if the file goes on"`
}

var errEnough = errors.New("enough has been read")

func (s *server) readFile(ctx context.Context, in readInput) (out readResult, err error) {
	var data []byte
	err = s.with(ctx, in.Sandbox, func(session *engine.Session) error {
		return ctxio.Pipe(func(w io.Writer) error { return session.CopyOut(ctx, in.Path, w) }, func(r io.Reader) error {
			tr := tar.NewReader(r)
			h, err := tr.Next()
			if err != nil {
				return err
			}
			if out.Size = h.Size; h.Typeflag != tar.TypeReg {
				return fmt.Errorf("%s is a directory; list it with exec", in.Path)
			}
			_, err = io.CopyN(io.Discard, tr, int64(min(in.Offset, uint64(h.Size))))
			if err != nil {
				return err
			}
			data, err = io.ReadAll(io.LimitReader(tr, maxBytes))
			if err != nil {
				return err
			}
			return errEnough
		})
	})
	if !errors.Is(err, errEnough) {
		return out, err
	}
	if end := int64(in.Offset) + int64(len(data)); end < out.Size && len(data) > 0 {
		// Stop short of a character that would be cut in two.
		for cut := range utf8.UTFMax {
			if utf8.Valid(data[:len(data)-cut]) {
				data = data[:len(data)-cut]
				break
			}
		}
		out.NextOffset = int64(in.Offset) + int64(len(data))
	}
	if out.Content, out.Base64 = string(data), !utf8.Valid(data) || slices.Contains(data, 0); out.Base64 {
		out.Content = base64.StdEncoding.EncodeToString(data)
	}
	return out, nil
}

type writeInput struct {
	Sandbox    string `json:"sandbox" jsonschema:"the sandbox's id"`
	Path       string `json:"path" jsonschema:"absolute, or relative to the working directory"`
	Content    string `json:"content"`
	Base64     bool   `json:"base64,omitempty" jsonschema:"set if the content is encoded"`
	Executable bool   `json:"executable,omitempty" jsonschema:"set to make the file executable"`
}

func (s *server) writeFile(ctx context.Context, in writeInput) (_ stepResult, err error) {
	content := []byte(in.Content)
	if in.Base64 {
		content, err = base64.StdEncoding.DecodeString(in.Content)
		if err != nil {
			return stepResult{}, err
		}
	}
	return s.stepping(ctx, in.Sandbox, func(session *engine.Session) (*engine.Step, error) {
		return session.WriteAsUser(ctx, in.Path, content, in.Executable)
	})
}
