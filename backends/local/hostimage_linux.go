package local

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/fstree"
)

// hostConfig is the little of /etc that programs in /usr need. None of it is secret or names a person.
var hostConfig = []string{
	"alternatives", "ld.so.cache", "os-release", "protocols", "services", "terminfo", "java-*",
	"ssl/certs", "ssl/openssl.cnf", "pki/ca-trust", "pki/tls/certs", "ca-certificates/extracted", "crypto-policies",
}

// hostBase describes the image "host": this machine's /usr, under an otherwise empty root.
func hostBase() base {
	type file struct {
		entry   fstree.Entry
		content string
	}
	var files []file
	add := func(p string, meta fstree.Meta, content string) {
		meta.Size = int64(len(content))
		files = append(files, file{fstree.Entry{Path: p, Meta: meta}, content})
	}
	for _, d := range []struct {
		path string
		mode uint32
	}{{"etc", 0o755}, {"home", 0o755}, {"root", 0o700}, {"run", 0o755}, {"tmp", 0o1777}, {"var", 0o755}, {"var/tmp", 0o1777}} {
		add(d.path, fstree.Meta{Kind: fstree.Dir, Mode: d.mode}, "")
	}
	text := fstree.Meta{Kind: fstree.File, Mode: 0o644}
	add("etc/passwd", text, "root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534:nobody:/tmp:/bin/false\n")
	add("etc/group", text, "root:x:0:\nnogroup:x:65534:\n")
	add("etc/nsswitch.conf", text, "passwd: files\ngroup: files\nhosts: files dns\n")

	binds := []string{"/usr"}
	for _, name := range []string{"bin", "sbin", "lib", "lib32", "lib64", "libx32"} {
		if target, err := os.Readlink("/" + name); err == nil {
			add(name, fstree.Meta{Kind: fstree.Symlink, Target: target}, "")
		} else if _, err := os.Stat("/" + name); err == nil {
			binds = append(binds, "/"+name)
		}
	}
	for _, pattern := range hostConfig {
		matches, _ := filepath.Glob("/etc/" + pattern) // fails only for a bad pattern
		for _, p := range matches {
			if _, err := os.Stat(p); err == nil {
				binds = append(binds, p)
			}
		}
	}

	skeleton := func(sink fstree.Sink) error {
		for _, f := range files {
			if err := sink(f.entry, strings.NewReader(f.content)); err != nil {
				return err
			}
		}
		return nil
	}
	key := "host-" + digest.FromString(fmt.Sprint(files)).Encoded()
	return base{layers: []host.Layer{{Key: key, Entries: func(context.Context) fstree.Stream { return skeleton }}}, binds: binds}
}
