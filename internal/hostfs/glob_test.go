package hostfs_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/testbed"
)

func TestGlob(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "[odd]*")
	testbed.WriteFiles(t, dir, map[string]string{
		".env": "", "go.mod": "", "go.sum": "", "p.json": "", "[id].ts": "",
		"a/p.json": "", "a/b/p.json": "", "a/node_modules/m/p.json": "", ".git/p.json": "",
	})
	for pattern, want := range map[string]string{
		"go.mod":      "go.mod",
		"./go.*":      "go.mod go.sum",
		"a/../go.mod": "go.mod",
		"*":           "[id].ts a go.mod go.sum p.json",
		".e*":         ".env",
		"*/p.json":    "a/p.json",
		"**/p.json":   "a/b/p.json a/p.json p.json",
		`\[id].ts`:    "[id].ts",
		"absent":      "",
		"go.mod/*":    "",
	} {
		got := strings.Join(hostfs.Glob(dir, pattern), " ")
		testbed.Equal(t, pattern, strings.ReplaceAll(got, dir+"/", ""), want)
	}
}
