package engine

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/tarstream"
)

const (
	outputFile     = container.ScratchDir + "/output.json"
	maxOutputBytes = 1 << 20
)

func (a *attempt) clearOutput(ctx context.Context) error {
	if !a.live.hasOutput[a.handle.Service] {
		return nil
	}
	return a.backend.CopyTo(ctx, a.handle, []container.InputFile{{Path: outputFile, Mode: 0o666}})
}

// collect reads what a command left as its results.
func (a *attempt) collect(ctx context.Context, ended *stepEnded) (err error) {
	if a.spec.Agent == nil {
		if ended.Output, err = a.readOutput(ctx); err != nil {
			return err
		}
	}
	for _, p := range a.spec.Capture {
		capture := Capture{Path: p}
		err := a.readFile(ctx, p, container.MaxCaptureBytes, func(size int64, content io.Reader) (err error) {
			capture.Size = size
			capture.Digest, err = a.blobs.Put(ctx, content)
			return err
		})
		if errors.Is(err, fs.ErrNotExist) {
			return failf("cannot capture %w", err)
		}
		if err != nil {
			return err
		}
		ended.Captures = append(ended.Captures, capture)
	}
	return nil
}

// readFile streams a regular file of the sandbox to fn.
func (a *attempt) readFile(ctx context.Context, p string, limit int64, fn func(size int64, content io.Reader) error) error {
	entries := tarstream.Piped(func(w io.Writer) error { return a.backend.CopyOut(ctx, a.handle, p, w) }, tarstream.Plain)
	return entries(func(e fstree.Entry, content io.Reader) error {
		switch {
		case e.Kind != fstree.File:
			return failf("%s is not a regular file; to get a directory, use belay cp", p)
		case e.Size > limit:
			return failf("%s holds %d bytes, and the limit is %d MiB", p, e.Size, limit>>20)
		}
		return fn(e.Size, content)
	})
}

func (a *attempt) readOutput(ctx context.Context) (json.RawMessage, error) {
	var data []byte
	err := a.readFile(ctx, outputFile, maxOutputBytes, func(_ int64, content io.Reader) (err error) {
		data, err = io.ReadAll(content)
		return err
	})
	if a.live.hasOutput[a.handle.Service] = !errors.Is(err, fs.ErrNotExist); err != nil && a.live.hasOutput[a.handle.Service] {
		return nil, err
	}
	if len(bytes.TrimSpace(data)) == 0 {
		if a.spec.OutputSchema != nil && !a.attached.Simulated {
			return nil, failf("the step has an output_schema, and wrote nothing to $BELAY_OUTPUT")
		}
		return nil, nil
	}
	return a.checkOutput(data)
}

// checkOutput validates a step's output, and returns it as it may be recorded.
func (a *attempt) checkOutput(data []byte) (json.RawMessage, error) {
	value, err := jsonvalue.Parse(data)
	if err != nil {
		return nil, failf("the output is not JSON (%w): %.80q", err, a.mask.String(string(data)))
	}
	// Masking comes first, or a schema's complaint could quote part of a secret.
	masked, err := jsonvalue.Marshal(jsonvalue.Map(value, func(v any) any {
		switch v := v.(type) {
		case string:
			return a.mask.String(v)
		case json.Number:
			if hidden := a.mask.String(string(v)); hidden != string(v) {
				return hidden
			}
		}
		return v
	}))
	if err == nil && a.spec.OutputSchema != nil {
		if err := a.spec.OutputSchema.Check(masked); err != nil {
			return nil, failf("the output does not match output_schema: %w", err)
		}
	}
	return masked, err
}
