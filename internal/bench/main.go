// Command bench measures belay beside its peers, and prints a Markdown table.
//
// Within a row the contenders take turns, so that a slow spell of the machine
// falls on all of them. docs/performance.md says what each row does.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
	"golang.org/x/sys/unix"
)

// row is one operation. prepare returns belay's contender, then its peers.
type row struct {
	name    string
	rounds  int
	prepare func(*lab) []contender
}

type contender struct {
	name string
	// run does one round, and calls m.time around the part that counts.
	run func(m *meter)
}

// meter holds one round's figures.
type meter struct {
	took   time.Duration
	stored int64
	// peak is the most memory that the process doing the work held, if that can be seen.
	peak int64
}

func (m *meter) time(work func()) {
	start := time.Now()
	work()
	m.took = time.Since(start)
}

// ours is time for work that this process does, whose peak memory is then known.
func (m *meter) ours(work func()) {
	_ = os.WriteFile("/proc/self/clear_refs", []byte("5"), 0) // resets the peak; without it the figure is too high, not too low
	m.time(work)
	m.peak = memoryField("/proc/self/status", "VmHWM:")
}

func memoryField(file, name string) (bytes int64) {
	text, _ := os.ReadFile(file)
	_, rest, _ := strings.Cut(string(text), name)
	_, _ = fmt.Sscan(rest, &bytes) // zero where there is no such file
	return bytes << 10
}

func main() {
	only := flag.String("only", "", "measure only the rows that match this `regexp`")
	one := flag.Int("row", -1, "measure the row with this `index`, in this process")
	flag.Parse()
	all := slices.Concat(rows, scaleRows, serverRows, fleetRows, uiRows)
	if *one >= 0 {
		if err := measure(all[*one]); err != nil {
			log.Fatal(err)
		}
		return
	}
	fmt.Println("| Operation | Who | Median | Range | Stored | Peak memory | Against the first |")
	fmt.Println("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
	for i, r := range all {
		if !regexp.MustCompile("(?i)" + *only).MatchString(r.name) {
			continue
		}
		// A process for each row keeps one's memory out of the next one's figures.
		child := exec.CommandContext(context.Background(), os.Args[0], "-row", strconv.Itoa(i))
		child.Stdout, child.Stderr = os.Stdout, os.Stderr
		if err := child.Run(); err != nil {
			log.Fatalf("%s: %v", r.name, err)
		}
	}
}

func measure(r row) (err error) {
	defer func() {
		// Unwinding lets every lab clean up, which an exit would not.
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	measureRow(r)
	return nil
}

func measureRow(r row) {
	l := newLab(context.Background())
	defer l.close()
	contenders := r.prepare(l)
	samples := make([][]meter, len(contenders))
	unix.Sync()
	for range r.rounds {
		for i, c := range contenders {
			var m meter
			c.run(&m)
			samples[i] = append(samples[i], m)
		}
	}
	var first time.Duration
	for i, c := range contenders {
		s := samples[i]
		stored := median(s, func(m meter) int64 { return m.stored })
		peak := median(s, func(m meter) int64 { return m.peak })
		took := median(s, func(m meter) time.Duration { return m.took })
		name, ratio := "", fmt.Sprintf("%.1f×", float64(took)/float64(first))
		if i == 0 {
			name, ratio, first = r.name, "", took
		}
		fmt.Printf("| %s | %s | %s | %s – %s | %s | %s | %s |\n",
			name, c.name, brief(took), brief(s[0].took), brief(s[len(s)-1].took), size(stored), size(peak), ratio)
	}
}

// median sorts samples by a figure, and returns the middle one's.
func median[T cmp.Ordered](samples []meter, figure func(meter) T) T {
	slices.SortFunc(samples, func(a, b meter) int { return cmp.Compare(figure(a), figure(b)) })
	return figure(samples[len(samples)/2])
}

func brief(d time.Duration) string {
	switch ms := d.Seconds() * 1000; {
	case ms < 10:
		return fmt.Sprintf("%.1f ms", ms)
	case ms < 1000:
		return fmt.Sprintf("%.0f ms", ms)
	}
	return fmt.Sprintf("%.2f s", d.Seconds())
}

func size(bytes int64) string {
	if bytes == 0 {
		return ""
	}
	return units.CustomSize("%.3g %s", float64(bytes), 1024, []string{"B", "KiB", "MiB", "GiB"})
}

// failure is what check panics with. A benchmark has no use for any error but to stop.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}
