package cli

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/docker/go-units"
	"github.com/sirupsen/logrus"
	"golang.org/x/term"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/printable"
)

// Colours, as parameters of the terminal's escape sequence.
const (
	plain  = ""
	dim    = "2"
	red    = "31"
	green  = "32"
	yellow = "33"
	cyan   = "36"
)

// progress shows a run on stderr, between its steps' own output. On a terminal,
// a status line at the bottom says what is being waited for.
type progress struct {
	stdout, stderr *os.File
	live, colour   bool
	// shared is set if stdout ends up in the same place as stderr.
	shared bool

	// These follow a run's events, which do not overlap.
	onWorkers  bool
	running    []string
	unfinished map[stepStream][]byte
	refused    map[string]bool

	mu sync.Mutex
	// filters has one for each terminal that steps' output must not drive.
	filters map[*os.File]*printable.Filter
	// tinted is set if that output may have left a colour on.
	tinted bool
	// midLine is set if a step's output did not end with a newline.
	midLine bool
	status  string
	detail  string
	since   time.Time
	drawn   bool
	// announced is when a download was last mentioned, where there is no status line.
	announced time.Time
	ticker    *time.Timer
}

func newProgress(stdout, stderr *os.File) *progress {
	p := &progress{stdout: stdout, stderr: stderr, unfinished: map[stepStream][]byte{}, refused: map[string]bool{}}
	p.live = isTerminal(stderr) && os.Getenv("TERM") != "dumb"
	p.colour = p.live && os.Getenv("NO_COLOR") == ""
	out, err1 := stdout.Stat()
	errs, err2 := stderr.Stat()
	p.shared = err1 == nil && err2 == nil && os.SameFile(out, errs)
	return p
}

// adoptLibraryLogs shows as warnings what Compose and libcontainer would print in a format of their own.
func (p *progress) adoptLibraryLogs() {
	logrus.SetOutput(io.Discard)
	logrus.AddHook(libraryLogs{p})
}

type libraryLogs struct{ *progress }

func (libraryLogs) Levels() []logrus.Level { return []logrus.Level{logrus.WarnLevel} }

func (l libraryLogs) Fire(entry *logrus.Entry) error {
	l.warn(entry.Message)
	return nil
}

// keepStdoutFree sends the steps' stdout to stderr.
func (p *progress) keepStdoutFree() { p.stdout, p.shared = p.stderr, true }

// guardTerminal spells out what in the steps' output could drive a terminal. Pipes and files get every byte.
func (p *progress) guardTerminal() {
	p.filters = map[*os.File]*printable.Filter{}
	for _, f := range []*os.File{p.stdout, p.stderr} {
		if isTerminal(f) {
			p.filters[f] = new(printable.Filter)
		}
	}
}

func (p *progress) untint() {
	for terminal := range p.filters {
		if p.tinted {
			_, _ = io.WriteString(terminal, "\x1b[0m")
		}
	}
	p.tinted = false
}

func (p *progress) note(format string, args ...any) {
	p.line(plain, "belay: "+fmt.Sprintf(format, args...))
}
func (p *progress) warn(message string) { p.line(yellow, "belay: warning: "+message) }

func (p *progress) paint(colour, text string) string {
	if !p.colour || colour == plain {
		return text
	}
	return "\x1b[" + colour + "m" + text + "\x1b[0m"
}

func (p *progress) line(colour, text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.startLine()
	fmt.Fprintln(p.stderr, p.paint(colour, printable.Line(text)))
}

// startLine gets the cursor to the start of an empty line.
func (p *progress) startLine() {
	p.untint()
	if p.erase(); p.midLine {
		fmt.Fprintln(p.stderr)
		p.midLine = false
	}
}

func (p *progress) erase() {
	if p.drawn {
		_, _ = io.WriteString(p.stderr, "\r\x1b[K")
		p.drawn = false
	}
}

// passThrough writes a step's output.
func (p *progress) passThrough(chunk container.IOChunk) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.erase()
	to := p.stderr
	if chunk.Stream == container.Stdout {
		to = p.stdout
	}
	if n := len(chunk.Data); n > 0 && (to == p.stderr || p.shared) {
		p.midLine = chunk.Data[n-1] != '\n'
	}
	if filter := p.filters[to]; filter != nil {
		chunk.Data = []byte(filter.Next(chunk.Data))
		p.tinted = p.tinted || bytes.ContainsRune(chunk.Data, 0x1b)
	}
	_, err := to.Write(chunk.Data)
	return err
}

// busy says what is being waited for, and how far a download has got.
func (p *progress) busy(status string, done, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if status != p.status {
		p.status, p.since, p.announced = status, time.Now(), time.Time{}
	}
	if p.detail = ""; total > 0 {
		p.detail = fmt.Sprintf(": %s of %s", units.BytesSize(float64(done)), units.BytesSize(float64(total)))
	}
	switch {
	case p.live && p.ticker == nil:
		p.ticker = time.AfterFunc(redrawInterval, p.draw)
	case !p.live && total > 0 && time.Since(p.announced) > 5*time.Second:
		p.announced = time.Now()
		p.startLine()
		fmt.Fprintln(p.stderr, "belay:", printable.Line(p.status+p.detail))
	}
}

const redrawInterval = 100 * time.Millisecond

func (p *progress) draw() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ticker == nil {
		return
	}
	p.ticker.Reset(redrawInterval)
	width, _, err := term.GetSize(int(p.stderr.Fd()))
	if p.midLine || err != nil || width < 10 {
		return
	}
	spinner, elapsed := []rune("⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"), time.Since(p.since)
	text := fmt.Sprintf("%c %s%s  %s", spinner[int(elapsed/redrawInterval)%len(spinner)], printable.Line(p.status), p.detail, elapsed.Truncate(time.Second))
	_, _ = io.WriteString(p.stderr, "\r\x1b[K"+p.paint(dim, clip(text, width-1)))
	p.drawn = true
}

// close takes the status line away.
func (p *progress) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ticker != nil {
		p.ticker.Stop()
		p.ticker = nil
	}
	p.untint()
	p.erase()
}
