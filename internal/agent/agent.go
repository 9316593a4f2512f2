// Package agent drives coding agents' command-line programs without a terminal.
//
// For each it knows the flags of one turn, and how to read the lines of JSON
// that the program writes. Those come out of a sandbox, and may say anything.
package agent

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/printable"
)

// Usage is what an agent has used.
type Usage struct {
	// InputTokens includes CachedTokens, which were read from the provider's cache.
	InputTokens  int64   `json:"input_tokens,omitempty"`
	CachedTokens int64   `json:"cached_tokens,omitempty"`
	OutputTokens int64   `json:"output_tokens,omitempty"`
	USD          float64 `json:"usd,omitempty"`
}

// Tokens adds input and output.
func (u Usage) Tokens() int64 { return u.InputTokens + u.OutputTokens }

// Plus adds two usages.
func (u Usage) Plus(v Usage) Usage {
	return Usage{u.InputTokens + v.InputTokens, u.CachedTokens + v.CachedTokens, u.OutputTokens + v.OutputTokens, u.USD + v.USD}
}

// Beyond returns what u has more of than v. No part of it is negative or absurd, whatever u is.
func (u Usage) Beyond(v Usage) Usage {
	more := func(a, b int64) int64 { return max(0, min(max(0, a), 1<<40)-b) }
	return Usage{more(u.InputTokens, v.InputTokens), more(u.CachedTokens, v.CachedTokens), more(u.OutputTokens, v.OutputTokens), max(0, min(u.USD, 1e9)-v.USD)}
}

// Conversation is what it takes, with the sandbox's files, to go on from a turn.
type Conversation struct {
	ID string `json:"id"`
	// Reported is the total so far, of an agent that reports totals for the whole conversation.
	Reported Usage `json:"reported,omitzero"`
}

// Request describes one turn.
type Request struct {
	Prompt, Model string
	// Schema, if set, is the JSON Schema of the answer.
	Schema json.RawMessage
	// Continue is the zero value for a new conversation.
	Continue Conversation
	// MaxUSD, if positive, is passed to an agent that can keep to it.
	MaxUSD float64
	// Args are further arguments.
	Args []string
	// Env is what the command will find in its environment.
	Env map[string]string
}

// Turn is one run of an agent. Give it the command's stdout through Write.
type Turn struct {
	// Cmd runs the agent, once Files are in the sandbox.
	Cmd   container.Cmd
	Files []container.InputFile

	// Usage is this turn's, so far.
	Usage        Usage
	Conversation Conversation
	// Answer is the agent's last message. With a schema, it should be JSON.
	Answer string
	// Finished is set once the agent has reported success, and Failure if it has reported why not.
	Finished bool
	Failure  string
	// OverBudget is set if the agent stopped at Request.MaxUSD.
	OverBudget bool

	request    Request
	transcript io.Writer
	// decode takes each line. atEnd, if set, is called after the last.
	decode   func(line []byte) error
	atEnd    func()
	line     []byte
	overlong bool
}

var adapters = map[string]func(*Turn){"claude": claude, "codex": codex, "gemini": gemini}

// Names lists the agents that NewTurn knows.
func Names() []string { return slices.Sorted(maps.Keys(adapters)) }

// NewTurn plans a turn, whose messages and tool calls go to transcript as plain
// text. It returns nil if there is no such agent.
func NewTurn(name string, request Request, transcript io.Writer) *Turn {
	if adapters[name] == nil {
		return nil
	}
	t := &Turn{request: request, transcript: transcript}
	// On stdin, a prompt can be of any length, and cannot be taken for a flag.
	t.Cmd = container.Cmd{Stdin: strings.NewReader(request.Prompt), Env: map[string]string{}}
	adapters[name](t)
	return t
}

// maxLineBytes bounds one event. A longer one is passed over.
const maxLineBytes = 16 << 20

func (t *Turn) Write(p []byte) (int, error) {
	for piece := range bytes.Lines(p) {
		if t.overlong = t.overlong || len(t.line)+len(piece) > maxLineBytes; !t.overlong {
			t.line = append(t.line, piece...)
		}
		if piece[len(piece)-1] == '\n' {
			t.endLine()
		}
	}
	return len(p), nil
}

// Flush is called at the end of the output. It takes in a last line that has no newline, and a message that was cut short.
func (t *Turn) Flush() {
	t.endLine()
	if t.atEnd != nil {
		t.atEnd()
	}
}

func (t *Turn) endLine() {
	if line := bytes.TrimSpace(t.line); !t.overlong && len(line) > 0 {
		// A field of another type than expected spoils only itself.
		if _, garbled := errors.AsType[*json.SyntaxError](t.decode(line)); garbled {
			t.say(string(line))
		}
		t.Usage = t.Usage.Beyond(Usage{})
	}
	t.line, t.overlong = t.line[:0], false
}

// flag adds a flag that has a value, if it has one. Joined by "=", no value is read as another flag.
func (t *Turn) flag(name, value string) {
	if value != "" {
		t.Cmd.Argv = append(t.Cmd.Argv, name+"="+value)
	}
}

var conversationID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,127}$`)

func (t *Turn) setConversation(id string) {
	if conversationID.MatchString(id) {
		t.Conversation.ID = id
	}
}

func (t *Turn) say(text string) {
	if text = strings.TrimSpace(text); text != "" {
		fmt.Fprintln(t.transcript, printable.Text(text))
	}
}

// call shows a tool call by its most telling argument.
func (t *Turn) call(tool string, input json.RawMessage) {
	var known struct {
		Command, Pattern, URL, Query string
		FilePath                     string `json:"file_path"`
	}
	_ = json.Unmarshal(input, &known) // else it is shown as it is
	t.show("→ "+printable.Line(tool)+": ", cmp.Or(known.Command, known.FilePath, known.Pattern, known.URL, known.Query, string(input)))
}

// show writes the first lines of text. It cuts only between lines, so that no secret is cut out of recognition.
func (t *Turn) show(prefix, text string) {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	const most = 10
	for i, line := range lines {
		if i == most {
			fmt.Fprintf(t.transcript, "    (%d more lines)\n", len(lines)-most)
			break
		}
		if len(line) > 4<<10 {
			line = fmt.Sprintf("(a line of %d bytes)", len(line))
		}
		if line != "" || i > 0 {
			fmt.Fprintln(t.transcript, prefix+printable.Text(line))
		}
		prefix = "    "
	}
}
