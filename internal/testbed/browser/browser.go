// Package browser drives a headless Chromium, for tests and benchmarks.
package browser

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"github.com/chromedp/chromedp"
)

// Action is something to do in a tab, with chromedp.Do.
type Action = chromedp.Action[chromedp.Void]

// Find returns the path of a browser.
func Find() (string, error) {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if program, err := exec.LookPath(name); err == nil {
			return program, nil
		}
	}
	return "", errors.New("no chromium is on the PATH")
}

// Start returns the context of a tab, in a browser that can reach nothing but 127.0.0.1.
func Start(ctx context.Context, program string, opts ...chromedp.ContextOption) (_ context.Context, stop func(), err error) {
	ctx, endProcess := chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(program), chromedp.WSURLReadTimeout(time.Minute), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	ctx, endTab := chromedp.NewContext(ctx, opts...)
	return ctx, func() { _ = chromedp.Cancel(ctx); endTab(); endProcess() }, chromedp.Do(ctx, chromedp.EmulateViewport(1280, 720))
}

// until evaluates an expression until it gives something, and then calls use. Unlike chromedp.Poll, it needs no eval in the page.
func until[T comparable](expression string, use func(context.Context, T) error) Action {
	return func(ctx context.Context, target *chromedp.Target) (none chromedp.Void, err error) {
		var value, nothing T
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
			if value, err = chromedp.Evaluate[T](expression)(ctx, target); err == nil && value != nothing {
				return none, use(ctx, value)
			}
		}
		page, _ := chromedp.Evaluate[string]("document.body.innerText")(ctx, target)
		return none, fmt.Errorf("gave up waiting (%v) for %s\nThe page says:\n%.3000s", err, expression, page)
	}
}

// Holds waits until an expression is true.
func Holds(format string, args ...any) Action {
	return until(fmt.Sprintf(format, args...), func(context.Context, bool) error { return nil })
}

// Shows waits until an element that selector matches has text in it.
func Shows(selector, text string) Action {
	return Holds(`[...document.querySelectorAll(%q)].some((e) => e.checkVisibility() && e.textContent.includes(%q))`, selector, text)
}

// Click presses the mouse where an element is, once there is one.
func Click(selector string) Action {
	centre := fmt.Sprintf(`((r) => r?.width ? [r.x + r.width / 2, r.y + r.height / 2] : [0, 0])(document.querySelector(%q)?.getBoundingClientRect())`, selector)
	return until(centre, func(ctx context.Context, at [2]float64) error {
		return chromedp.Do(ctx, chromedp.MouseClickXY(at[0], at[1]))
	})
}
