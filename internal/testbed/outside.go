package testbed

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// Outside is a directory of the host that nothing untrusted may read or change.
type Outside struct {
	// Dir has one file, "secret", which holds Secret.
	Dir, Secret string
	before      string
}

// NewOutside makes one for the length of the test.
func NewOutside(t testing.TB) Outside {
	t.Helper()
	o := Outside{Dir: t.TempDir(), Secret: rand.Text()}
	WriteFiles(t, o.Dir, map[string]string{"secret": o.Secret})
	o.before = o.describe(t)
	return o
}

// Attacks returns archives that aim at it, by name. Those that try to read it do so into "loot".
func (o Outside) Attacks() map[string][]File {
	climb := strings.Repeat("../", 20) + o.Dir[1:]
	return map[string][]File{
		"dots":            {{Name: climb + "/secret", Content: "x"}},
		"absolute-name":   {{Name: o.Dir + "/secret", Content: "x"}},
		"through-link":    {{Name: "l", Link: o.Dir}, {Name: "l/secret", Content: "x"}},
		"climbing-link":   {{Name: "l", Link: climb}, {Name: "l/new/", Mode: 0o777}},
		"onto-link":       {{Name: "l", Link: o.Dir + "/secret"}, {Name: "l", Content: "x"}},
		"directory-swap":  {{Name: "d/", Mode: 0o777}, {Name: "d", Link: o.Dir}, {Name: "d/.wh.secret"}},
		"hard-link":       {{Name: "loot", Link: o.Dir + "/secret", Hard: true}},
		"hard-link-dots":  {{Name: "loot", Link: climb + "/secret", Hard: true}},
		"hard-link-below": {{Name: "l", Link: o.Dir}, {Name: "loot", Link: "l/secret", Hard: true}},
	}
}

func (o Outside) describe(t testing.TB) string {
	t.Helper()
	entries, err := os.ReadDir(o.Dir)
	Check(t, err)
	content, _ := os.ReadFile(filepath.Join(o.Dir, "secret")) // its absence shows below
	text := fmt.Sprint(entries, string(content))
	for _, p := range []string{o.Dir, filepath.Join(o.Dir, "secret")} {
		if info, err := os.Lstat(p); err == nil {
			text += fmt.Sprint(" ", info.Mode(), info.ModTime(), info.Sys().(*syscall.Stat_t).Nlink)
		}
	}
	return text
}

// Check reports any change to it.
func (o Outside) Check(t testing.TB) {
	t.Helper()
	Equal(t, "the host's directory", o.describe(t), o.before)
}
