package main

import (
	"fmt"
	"strings"
	"syscall"

	"github.com/chromedp/chromedp"

	"github.com/belay-run/belay/internal/testbed/browser"
)

var uiRows = []row{{"`belay ui` in Chromium, from its address to the end of a log", 7, uiRow}}

func uiRow(l *lab) []contender {
	tab, stop, err := browser.Start(l.ctx, must(browser.Find()))
	l.later(stop)
	check(err)
	opening := func(name string, steps int, script string) contender {
		s := l.site(onLocal)
		var text strings.Builder
		for i := range steps - 1 {
			fmt.Fprintf(&text, "- {id: s%d, run: echo %[1]d}\n", i)
		}
		s.run(fmt.Sprintf("%s- {id: last, run: '%s; echo the end'}", &text, script))
		server := l.belay("ui", "--store", s.store.Dir())
		server.Stderr = nil
		stdout := must(server.StdoutPipe())
		check(server.Start())
		l.later(func() { _, _ = server.Process.Signal(syscall.SIGTERM), server.Wait() })
		var address string
		must(fmt.Fscan(stdout, &address))
		return contender{name, func(m *meter) {
			check(chromedp.Do(tab, chromedp.Navigate("about:blank")))
			m.time(func() { check(chromedp.Do(tab, chromedp.Navigate(address), browser.Shows(".log", "the end"))) })
			m.peak = memoryField(fmt.Sprintf("/proc/%d/status", server.Process.Pid), "VmHWM:")
		}}
	}
	return []contender{opening("10 steps", 10, "true"), opening("1,000 steps", 1000, "true"), opening("a log of 100 MB", 10, "seq 12400000")}
}
