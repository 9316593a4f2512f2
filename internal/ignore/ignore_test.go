package ignore_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/ignore"
	"github.com/belay-run/belay/internal/testbed"
)

func TestPatterns(t *testing.T) {
	// A path that ends in a slash is a directory.
	for _, c := range []struct {
		text          string
		ignored, kept []string
	}{
		{text: "*.log\n!keep.log", ignored: []string{"a.log", "d/.log", "a.log/keep.log"}, kept: []string{"d/keep.log", "log"}},
		{text: "build/", ignored: []string{"build/", "d/build/x"}, kept: []string{"build"}},
		{text: "/a\nb/c", ignored: []string{"a", "b/c"}, kept: []string{"d/a", "d/b/c"}},
		{text: "a/**\n!a/keep", ignored: []string{"a/x", "a/d/keep"}, kept: []string{"a/", "a/keep"}},
		{text: "a/**/b", ignored: []string{"a/b", "a/x/y/b", "a/b/x/b"}, kept: []string{"a/xb", "ab"}},
		{text: "**/a/b", ignored: []string{"a/b", "a/a/b", "a/x/a/b"}, kept: []string{"a/x/b"}},
		{text: "*\n!*/\n!*.go", ignored: []string{"d/x.txt"}, kept: []string{"d/", "d/x.go"}},
		{text: "*\n!src", ignored: []string{"src/x"}, kept: []string{"src/"}},
		{text: "[!a-c]x\n[[:digit:]]\n[]-]", ignored: []string{"dx", "!x", "7", "]", "-"}, kept: []string{"bx", "a"}},
		{text: "#a\n\\#b\n\\!c\n #d", ignored: []string{"#b", "!c", " #d"}, kept: []string{"#a"}},
		{text: "a  \nb\\  \nc\t", ignored: []string{"a", "b ", "c\t"}, kept: []string{"a ", "b", "c"}},
		{text: "a[\nb\\\n[[:nope:]]\n/\n!", kept: []string{"a[", `b\`, "b", "n", "d/", "!"}},
		{text: "\ufeffa\r\nIcon[\r]\r\n", ignored: []string{"a", "Icon\r"}, kept: []string{"Icon", "]"}},
		{text: strings.Repeat("*a", 200) + "b?", kept: []string{strings.Repeat("a", 250)}},
	} {
		var m ignore.Matcher
		m.Add(".", c.text)
		check := func(names []string, want bool) {
			for _, name := range names {
				name, isDir := strings.CutSuffix(name, "/")
				testbed.Equal(t, fmt.Sprintf("%.40q ignores %q", c.text, name), m.Ignores(name, isDir), want)
			}
		}
		check(c.ignored, true)
		check(c.kept, false)
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	files := map[string]string{
		"crlf":  "a\r\nb\r\n",
		"cr":    "a\rb\r",
		"utf16": "\xff\xfea\x00\r\x00\n\x00b\x00",
		"icon":  "a\nIcon\r\r\nb\n",
	}
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, files)
	for name := range files {
		text, err := ignore.ReadFile(filepath.Join(dir, name))
		testbed.Check(t, err)
		var m ignore.Matcher
		m.Add(".", text)
		testbed.Equal(t, name+" ignores a and b", m.Ignores("a", false) && m.Ignores("b", false), true)
		testbed.Equal(t, name+" ignores Icon", m.Ignores("Icon", false), false)
	}
}
