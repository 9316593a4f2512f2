package mask_test

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/internal/testbed"
)

func TestString(t *testing.T) {
	secrets := mask.New("hunter2\n", "er2000", "", "two\nlines")
	for text, want := range map[string]string{
		"a hunter2 b": "a *** b", "hunter": "hunter", "hunter2000!": "***!", "hunter2hunter2": "******", "two\nlines": "***",
	} {
		testbed.Equal(t, text, secrets.String(text), want)
	}
}

func TestSplittingChangesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOfN(rapid.StringMatching(`[ab]{1,5}`), 1, 3).Draw(t, "secrets")
		pieces := rapid.SliceOf(rapid.StringMatching(`[abc]{0,4}`)).Draw(t, "pieces")
		secrets := mask.New(values...)
		var out strings.Builder
		w := secrets.Writer(&out)
		for _, piece := range pieces {
			_, _ = w.Write([]byte(piece))
		}
		_ = w.Close()
		if want := secrets.String(strings.Join(pieces, "")); out.String() != want {
			t.Fatalf("in pieces %q, whole %q", out.String(), want)
		}
		for _, v := range values {
			if strings.Contains(out.String(), v) {
				t.Fatalf("%q shows in %q", v, out.String())
			}
		}
	})
}
