package container

import "io"

// Cmd is a command to run in a sandbox. Set exactly one of Run and Argv.
type Cmd struct {
	// Run is a script for "sh -c".
	Run string
	// Argv is a program and its arguments, run without a shell. A program that
	// does not exist exits with 127, as it would in a shell.
	Argv []string
	// Stdin is the command's input; nil is empty input. A Read that is blocked
	// when the command ends is left to finish by itself.
	Stdin io.Reader
	// Env adds to the sandbox's environment. It is never recorded.
	Env map[string]string
	// User and Workdir default to the sandbox's.
	User    string
	Workdir string
	// Terminal, if set, gives the command a pseudo-terminal. All its output is then Stdout.
	Terminal *Terminal
}

// Terminal describes a command's pseudo-terminal.
type Terminal struct {
	Size TerminalSize
	// Resize, if set, yields later sizes.
	Resize <-chan TerminalSize
}

// TerminalSize is in characters.
type TerminalSize struct{ Rows, Columns uint16 }

// Stream is one of a command's two outputs.
type Stream string

// The streams of a command.
const (
	Stdout Stream = "stdout"
	Stderr Stream = "stderr"
)

// IOChunk is a piece of output. The receiver owns Data.
type IOChunk struct {
	Stream Stream
	Data   []byte
}

// MaxResultStdout is how many bytes of output an ExecResult keeps.
const MaxResultStdout = 1 << 20

// ExecResult is how a command ended.
type ExecResult struct {
	// ExitCode is the exit status, or 128 plus the signal that ended the
	// command. It is -1 if Err is set.
	ExitCode int
	// Stdout is the start of standard output, and StdoutTruncated says whether
	// there was more than MaxResultStdout.
	Stdout          []byte
	StdoutTruncated bool
	// OOMKilled is set if the command failed and the kernel killed a process
	// for the sandbox's memory limit while it ran.
	OOMKilled bool
	// Err is set if the command's own verdict is unknown: it was cancelled, or
	// the sandbox was lost. A non-zero exit is not an error.
	Err error
}
