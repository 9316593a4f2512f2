package testbed

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// WriteFiles creates files, and their directories, below dir.
func WriteFiles(t testing.TB, dir string, files map[string]string) {
	t.Helper()
	for name, content := range files {
		p := filepath.Join(dir, name)
		Check(t, os.MkdirAll(filepath.Dir(p), 0o755))
		Check(t, os.WriteFile(p, []byte(content), 0o644))
	}
}

// Untar returns the regular files of an archive.
func Untar(t testing.TB, archive string) map[string]string {
	t.Helper()
	files := map[string]string{}
	for tr := tar.NewReader(strings.NewReader(archive)); ; {
		h, err := tr.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		Check(t, err)
		if h.Typeflag == tar.TypeReg {
			content, err := io.ReadAll(tr)
			Check(t, err)
			files[h.Name] = string(content)
		}
	}
}

// NotStored reports each file below dir that holds secret, compressed or not.
func NotStored(t testing.TB, dir, secret string) {
	t.Helper()
	Check(t, filepath.WalkDir(dir, func(p string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(p)
		if zr, notGzip := gzip.NewReader(bytes.NewReader(data)); notGzip == nil {
			data, _ = io.ReadAll(zr) // as much as there is
		}
		if bytes.Contains(data, []byte(secret)) {
			t.Errorf("%s holds the secret", p)
		}
		return err
	}))
}
