//go:build slow

package integ

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/browser"
)

var screenshots = flag.String("screenshots", "", "save the browser tests' screenshots in this directory")

var shows, click, holds = browser.Shows, browser.Click, browser.Holds

// tab is a page in Chromium. The test fails on any exception there, or a request to elsewhere.
type tab struct {
	*page
	ctx context.Context //nolint:containedctx // chromedp's handle
}

func (u *user) browse() tab {
	program, err := browser.Find()
	testbed.Need(u, "Chromium", err)
	p := u.ui()
	base, _, _ := strings.Cut(p.address, "#")
	ctx, stop, err := browser.Start(context.WithoutCancel(u.Context()), program, chromedp.WithListener(func(event any) {
		switch event := event.(type) {
		case *runtime.EventExceptionThrown:
			u.Errorf("the page threw %+v", event.ExceptionDetails.Exception)
		case *network.EventRequestWillBeSent:
			if !strings.HasPrefix(event.Request.URL, base) && !strings.HasPrefix(event.Request.URL, "data:") {
				u.Errorf("the page asked for %s", event.Request.URL)
			}
		}
	}))
	u.Cleanup(stop)
	testbed.Check(u, err)
	b := tab{p, ctx}
	b.do(chromedp.Navigate(p.address))
	return b
}

func (b tab) do(actions ...browser.Action) {
	b.Helper()
	if err := chromedp.Do(b.ctx, actions...); err != nil {
		b.shoot("failure")
		b.Fatal(err)
	}
}

func (b tab) shoot(name string) {
	if *screenshots != "" {
		image, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
		testbed.Check(b, err)
		testbed.Check(b, os.WriteFile(filepath.Join(*screenshots, name+".png"), image, 0o644))
	}
}

func row(step string) string { return fmt.Sprintf(`.row[data-step=%q]`, step) }

// choose clicks on a step, and then on one of its tabs.
func (b tab) choose(step, name string) {
	b.Helper()
	b.do(click(row(step)), holds(`location.hash.includes(encodeURIComponent(%[1]q)) && document.querySelector("h2").textContent === %[1]q`, step))
	b.do(click("."+name+"-tab"), shows(`[role=tab][aria-selected=true]`, name))
}

// TestSlowUITour also takes the README's screenshot, as ui.png.
func TestSlowUITour(t *testing.T) {
	u := newUser(t, "local")
	testbed.Check(t, os.CopyFS(u.dir, os.DirFS("testdata/tour")))
	b := u.browse()
	b.do(shows("h1", "No runs yet"), holds(`!location.href.includes("token")`))
	u.belay("init", "-o", "hello.yaml")
	u.belay("run", "hello.yaml", "--id", "first")
	u.fails(4, "run", "--id", "median")
	u.fails(4, "fork", "median", "--from", "tune", "--id", "larger", "--input", "size=150000")
	b.do(click(`.listed[href="#run=median"]`), shows("h1", "median"), shows(row("tune"), "↳ larger"), shows(".row", "picked"))
	b.do(click(row("fix/1/test")), shows(".log", "FAIL"), shows(".step .banner", "exit status 1"), holds(`!!document.querySelector(".log .ansi1")`))
	b.shoot("log")
	b.do(click(row("fix")), shows(".line.deleted", "-  sort "), shows(".line.added", "+  sort -n"), shows(".question", "Publish"), shows(row("tune/1"), "C.UTF-8"))
	b.do(chromedp.EmulateViewport(1280, 720, chromedp.EmulateScale(1.5)))
	b.shoot("ui")
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: "dark"}}})
	testbed.Check(t, err)
	b.do(click(row("tune")+" .twist"), holds(`!document.querySelector(%q)`, row("tune/0")), click(row("tune")+" .fork"), shows(".facts", "forked from median at tune"))
	b.do(shows(".row.inherited", "fix"))
	b.choose("tune/0/bench", "output")
	b.do(shows(".output", `"ms":`), shows(".output", "date +%s%N"))
	b.shoot("dark")

	b.do(click(".question input"), chromedp.KeyEvent("too slow"), click(".reject:enabled"), shows(".pill", "failed"), shows(".banner.failed", "rejected: too slow"))
	b.do(click(".resume:enabled"), shows(".pill", "waiting"), click(".approve:enabled"), shows(".pill", "succeeded"), holds(`!document.querySelector(".question")`))
	testbed.Equal(t, "status", u.show("larger").Status, engine.Succeeded)
	b.do(chromedp.EmulateViewport(800, 900), chromedp.Reload(), shows("h1", "larger"), shows(".output", `"ms":`))
	b.shoot("narrow")
	u.belay("rm", "larger")
	b.do(shows("header", "there is no run larger"))
	b.server.end(syscall.SIGTERM)
	b.do(shows("#trouble", "does not answer"))
}

func TestSlowUIFollowsCancelsAndResumes(t *testing.T) {
	u := newUser(t, "local")
	u.write(`{version: 1, secrets: [STALL], sandboxes: {dev: {image: IMAGE}}, steps: [{id: tick, run: "for i in $(seq $STALL); do echo tick $i; sleep 0.3; done"}, {id: last, run: echo done}]}`)
	u.env = []string{"STALL=00012"}
	b := u.browse()
	u.env = []string{"STALL=99999"}
	run := u.startUntil("tick", "run", "w.yaml", "--id", "r")
	b.do(shows(".log", "tick 1"), shows(".log", "tick 8"), shows(".pill", "running"))
	b.shoot("live")
	b.do(click(".cancel:enabled"), shows(".pill", "cancelled"))
	testbed.Equal(t, "exit status", run.end(nil), 130)
	u.startUntil("tick", "resume", "r").end(syscall.SIGKILL)
	b.do(shows(".banner", "Its process died"), click(".resume:enabled"), shows(".pill", "running"))
	b.server.end(syscall.SIGINT)
	eventually(t, "the run has ended without the page's server", func() bool { return u.show("r").Status == engine.Succeeded })
}

func TestSlowUITakesOneAnswerAtATime(t *testing.T) {
	u := newUser(t, "local")
	u.write(`{version: 1, sandboxes: {dev: {image: host}, other: {image: host}}, steps: [
  {id: a, in: other, run: "true"}, {id: g, gate: {do: [{id: b, in: dev, run: echo made > file}], check: [{id: staging, approve: "Staging?"}, {id: live, approve: "Live?"}]}}]}`)
	u.fails(4, "run", "w.yaml", "--id", "r")
	b := u.browse()
	// Whatever has the first button's place when the second question comes is pressed too.
	b.do(shows(row("g")+".waiting", "g"), shows(".line.added", "+made"), click(".approve:enabled"),
		holds(`document.querySelector(".question")?.textContent.includes("Live?") && !document.querySelector(".approve").click()`), shows(".approve:enabled", "Approve"))
	testbed.Contains(t, u.belay("show", "r"), "belay approve r g/1/live")
	u.belay("approve", "r", "live", "--no-resume")
	b.do(shows(".banner", "g/1/live is approved"), holds(`!document.querySelector(".question")`), click(".resume:enabled"), shows(".pill", "succeeded"))
	b.choose("g", "changes")
	b.do(shows(".line.added", "+made"))
}

func TestSlowUIHoldsALogStillForItsReader(t *testing.T) {
	u := newUser(t, "local")
	u.write(`{version: 1, sandboxes: {dev: {image: host}}, steps: [{id: a, run: 'printf "\033[38;5;196mred\033(B\033[m\n"; sleep 3; seq 200; sleep 2; seq 100000 200000; echo the end'}]}`)
	b := u.browse()
	run := u.startUntil("red", "run", "w.yaml", "--id", "r")
	b.do(holds(`document.querySelector(".log .ansi1")?.textContent === "red"`), shows(".log", "\n200\n"), holds(`!(document.querySelector(".log pre").scrollTop = 0)`))
	testbed.Equal(t, "exit status", run.end(nil), 0)
	b.do(holds(`document.querySelector(".log pre").ariaBusy === "false"`), shows(".log", "red\n1\n"))
	b.do(holds(`!!(document.querySelector(".log pre").scrollTop = 1e9)`), shows(".log", "the end"))
}

func TestSlowUIShowsCostAndConnections(t *testing.T) {
	u := newUser(t)
	testbed.Check(t, os.CopyFS(u.home, os.DirFS("testdata/golden/v1")))
	b := u.browse()
	b.do(click(`.listed[href="#run=all"]`), shows("article > header", "$0.25, 120 tokens"), shows(".row", "$0.25"))
	b.choose("make", "network")
	b.do(shows(".network", "denied.invalid:80"), shows(".network", "refused"))
	b.shoot("network")
	b.do(click(".output-tab"), shows(".output", "build.log"), click(row("change")), shows("select", "attempt 2"))
	b.choose("edit", "output")
	b.do(shows(".output", "In all$0.25"))
	b.shoot("cost")
}

func TestSlowUIShowsSandboxTextAsText(t *testing.T) {
	const markup = `<img src=x onerror=alert(1)><b>`
	u := newUser(t, "local")
	u.write(`
version: 1
name: ` + markup + `
env: {M: "` + markup + `"}
sandboxes: {dev: {image: IMAGE}}
steps:
  - id: a
    run: |
      printf '%s\033]0;title\007 \342\200\256x\n' "$M" | tee "$M"
      echo "\"$M\"" > $BELAY_OUTPUT
  - {id: ask, approve: "${{ steps.a.output }}"}
`)
	u.fails(4, "run", "w.yaml", "--id", "r")
	b, plain := u.browse(), holds(`!document.querySelector("main img, main b, #runs img")`)
	b.do(shows(".listed", markup), shows(".question", markup), shows("h2", "ask"), shows(".line.added", markup), plain)
	b.choose("a", "log")
	b.do(shows(".log", markup+`␛]0;title␇ \u202ex`), plain)
	b.do(click(".changes-tab"), shows("summary", markup), shows(".line.added", markup+"␛"), plain)
	b.shoot("markup")
	b.do(click(".output-tab"), shows(".output", `"`+markup+`"`), plain)
}

func TestSlowUIHoldsLittleOfALargeRun(t *testing.T) {
	u := newUser(t, "local")
	var steps strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&steps, "- {id: s%d, run: echo step %[1]d}\n", i)
	}
	u.write("version: 1\nsandboxes: {dev: {image: host}}\nsteps:\n" + steps.String() + "- {id: loud, run: seq 12400000}")
	u.belay("run", "w.yaml", "--id", "r", "--json")
	b, small := u.browse(), holds(`document.querySelectorAll("*").length < 1000 && document.body.textContent.length < 200000`)
	b.do(shows(".log", "\n12400000\n"), shows(".pager", "of 95.8 MiB"), shows(row("loud"), "loud"), small)
	b.do(holds(`((log) => log.scrollHeight - log.scrollTop - log.clientHeight < 2)(document.querySelector(".log pre"))`))
	b.shoot("large")
	b.do(click(".earlier"), shows(".log", "\n12390000\n"), click(".start"), shows(".log", "1\n2\n3\n"), click(".later"), shows(".log", "\n20000\n"), click(".end"), shows(".log", "\n12400000\n"))
	b.do(click(row("s999")), shows(".log", "step 999"), chromedp.KeyEvent(kb.Home), shows(".log", "step 0"), chromedp.KeyEvent(kb.ArrowDown), shows(".log", "step 1"), shows(row("s1"), "s1"), small)
}
