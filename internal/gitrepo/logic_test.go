package gitrepo

import (
	"encoding/hex"
	"io/fs"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/belay-run/belay/internal/testbed"
)

func TestWithoutCredentials(t *testing.T) {
	for address, want := range map[string]string{
		"https://example.com/a.git":                  "https://example.com/a.git",
		"https://token@example.com/a.git":            "https://example.com/a.git",
		"https://ada:p@ss/w?rd@example.com:8443/a":   "https://example.com:8443/a",
		"https://example.com/a.git?private_token=x":  "https://example.com/a.git",
		"ssh://git@example.com:22/a.git":             "ssh://git@example.com:22/a.git",
		"git+ssh://git:password@example.com/a.git":   "git+ssh://git@example.com/a.git",
		"git@example.com:ada/a.git":                  "git@example.com:ada/a.git",
		"ada:password@example.com:a.git":             "example.com:a.git",
		"git@[::1]:a.git":                            "git@[::1]:a.git",
		"../lib@2":                                   "../lib@2",
		"file:///srv/a@b.git":                        "file:///srv/a@b.git",
		"ext::sshpass -p password ssh example.com":   "",
		"hg::https://ada:password@example.com/a.git": "",
	} {
		testbed.Equal(t, address, withoutCredentials(address), want)
	}
}

func TestCheckName(t *testing.T) {
	for _, p := range []string{"a", ".github/x", ".gitignore", "a.git/b", "git~2", ".gitmodules", `a\b`, "..a", "-x", "\xff"} {
		testbed.Equal(t, "the fault of "+p, checkName(p, modeFile), "")
	}
	for _, p := range []string{
		".git", "a/.git/b", ".GIT/x", ".git./x", ".git . /x", "GIT~1/x", ".git::$INDEX_ALLOCATION/x", ".g\u200cit/x",
		`a\.git\x`, "../a", "a/../../b", "/a", "a//b", "a/./b", "",
	} {
		testbed.Equal(t, p+" is refused", checkName(p, modeFile) != "", true)
	}
	for _, p := range []string{".gitmodules", "a/.GitModules", ".gitmodules ", "GITMOD~1"} {
		testbed.Equal(t, "the link "+p+" is refused", checkName(p, modeSymlink) != "", true)
	}
}

func TestPermissionsFor(t *testing.T) {
	for _, c := range []struct {
		mode       uint32
		perm, want fs.FileMode
	}{
		{mode: modeFile, perm: 0o600, want: 0o600},
		{mode: modeFile, perm: 0o750, want: 0o640},
		{mode: modeExecutable, perm: 0o640, want: 0o750},
		{mode: modeExecutable, perm: 0o744, want: 0o744},
	} {
		testbed.Equal(t, c.perm.String(), permissionsFor(c.mode, c.perm), c.want)
	}
}

func TestLooksSecret(t *testing.T) {
	for p, want := range map[string]bool{
		".env": true, "api/.env.production": true, "tls/Server.KEY": true, "secrets/db": true, "gcp-credentials.json": true,
		".env.example": false, "node_modules/dotenv/env.js": false, "venv/lib/secrets.py": false, "build/keyboard.o": false,
	} {
		testbed.Equal(t, p, looksSecret(p), want)
	}
}

func TestIndexRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		format := rapid.SampledFrom([]objectFormat{formatSHA1, formatSHA256}).Draw(t, "format")
		entries := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) indexEntry {
			return indexEntry{
				path:            strings.Repeat("a", rapid.IntRange(1, 5000).Draw(t, "length")),
				mode:            rapid.SampledFrom([]uint32{modeFile, modeSymlink, modeGitlink}).Draw(t, "mode"),
				id:              hex.EncodeToString(rapid.SliceOfN(rapid.Byte(), format.size(), format.size()).Draw(t, "id")),
				stage:           rapid.Uint16Max(3).Draw(t, "stage"),
				assumeUnchanged: rapid.Bool().Draw(t, "assumeUnchanged"),
				skipWorktree:    rapid.Bool().Draw(t, "skipWorktree"),
				intentToAdd:     rapid.Bool().Draw(t, "intentToAdd"),
				seconds:         rapid.Uint32().Draw(t, "seconds"),
				size:            rapid.Uint32().Draw(t, "size"),
			}
		}), 1, 5).Draw(t, "entries")
		data, err := encodeIndex(entries, format)
		if err != nil {
			t.Fatal(err)
		}
		got, err := decodeIndex(data, format)
		if err != nil || !reflect.DeepEqual(got, entries) {
			t.Fatalf("got %+v, %v", got, err)
		}
		cut := rapid.IntRange(0, len(data)-format.size()-1).Draw(t, "cut")
		if _, err := decodeIndex(data[:cut], format); err == nil {
			t.Fatalf("the first %d of %d bytes pass for an index", cut, len(data))
		}
	})
}

func FuzzDecodeIndex(f *testing.F) {
	data, err := encodeIndex([]indexEntry{{path: "a/b", id: strings.Repeat("0", 40), skipWorktree: true}}, formatSHA1)
	testbed.Check(f, err)
	f.Add(data)
	f.Add(append([]byte("DIRC\x00\x00\x00\x04"), data[8:]...))
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, err := decodeIndex(data, formatSHA1)
		if err == nil && len(entries)*statBytes > len(data) {
			t.Fatalf("%d bytes gave %d entries", len(data), len(entries))
		}
	})
}
