package mask_test

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/internal/testbed"
)

func TestPaddedReaderKeepsTheLength(t *testing.T) {
	secrets := mask.New("abab", "bcd")
	for text, want := range map[string]string{
		"":            "",
		"none":        "none",
		"ends in aba": "ends in aba",
		"<abab>":      "<****>",
		"ababab":      "******",
		"ababcd bcd":  "****** ***",
	} {
		for _, r := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			got, err := io.ReadAll(secrets.PaddedReader(r))
			testbed.Check(t, err)
			testbed.Equal(t, text, string(got), want)
		}
		testbed.Equal(t, text+" holds a secret", secrets.In([]byte(text)), text != want)
	}
}
