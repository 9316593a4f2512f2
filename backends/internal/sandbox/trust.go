package sandbox

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path"
	"slices"
	"sync"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
)

// debianBundle is also Alpine's, and the one that update-ca-certificates writes.
const debianBundle = "/etc/ssl/certs/ca-certificates.crt"

// systemBundles are where distributions keep their certificate authorities. Some are links to others.
var systemBundles = []string{
	debianBundle, "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
}

// maxBundleBytes is over thirty times the size of Mozilla's list.
const maxBundleBytes = 8 << 20

const (
	// additionFile holds what is added to a bundle.
	additionFile = proxyDir + "/addition.crt"
	// trustHook is run by update-ca-certificates, after that has written a bundle without the addition.
	trustHook  = "/etc/ca-certificates/update.d/belay-proxy"
	hookScript = `#!/bin/sh
# This keeps belay's proxy trusted. It is in no snapshot.
[ -f ` + debianBundle + ` ] && [ -f ` + additionFile + ` ] || exit 0
grep -qF "` + additionTitle + `" ` + debianBundle + ` || cat ` + additionFile + ` >>` + debianBundle + `
cat ` + debianBundle + ` >>` + trustFile + `
`
	additionTitle = "# belay's proxy, for this sandbox only"
)

// trust keeps a machine trusting the certificates of its proxy.
//
// Some programs read only the system's bundle, so the proxy's authority is appended to that file, and
// taken out again on the way into a snapshot. A mount over the file would keep packages from replacing it.
type trust struct {
	machine Machine
	// authority is the proxy's certificate, as PEM, and addition is that with a title.
	authority, addition []byte
	// named lists the files that the sandbox's own variables give as authorities.
	named  []string
	mounts []string

	mu sync.Mutex
	// amended has the base names of the files that may hold the addition.
	amended []string
	// fixed lists the bundles that turned out not to be writable.
	fixed []string
	// written is the content of trustFile.
	written []byte
}

func newTrust(machine Machine, use ProxyUse) *trust {
	t := &trust{
		machine:   machine,
		authority: use.Proxy.Certificate(),
		mounts:    use.Mounts,
		amended:   []string{path.Base(debianBundle)},
	}
	t.addition = slices.Concat([]byte("\n"+additionTitle+"\n"), t.authority)
	for _, name := range trustVariables {
		if file := use.Env[name]; path.IsAbs(file) && !slices.Contains(t.named, file) {
			t.named = append(t.named, file)
		}
	}
	return t
}

func (t *trust) install(ctx context.Context) error {
	if err := writeOwnFile(ctx, t.machine, additionFile, 0o644, t.addition); err != nil {
		return err
	}
	if !t.isMounted(trustHook) {
		err := writeOwnFile(ctx, t.machine, trustHook, 0o755, []byte(hookScript))
		if isLost(ctx, err) {
			return err
		}
	}
	return t.refresh(ctx)
}

// isLost tells a machine that is out of reach from a file that is missing or read-only, which is no failure here.
func isLost(ctx context.Context, err error) bool {
	return err != nil && (ctx.Err() != nil || errors.Is(err, container.ErrUnavailable))
}

func (t *trust) isMounted(p string) bool {
	return slices.ContainsFunc(t.mounts, func(mount string) bool {
		return fstree.Within(fstree.Rel(p), fstree.Rel(path.Clean(mount)))
	})
}

// refresh brings the bundles up to date with what commands have done, so
// that the next one finds them as it would in a restored sandbox.
func (t *trust) refresh(ctx context.Context) error {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	all, err := t.amendBundles(ctx)
	if err != nil {
		return err
	}
	if len(all) == 0 {
		all = hostBundle()
	}
	for _, file := range t.named {
		data, err := readFile(ctx, t.machine, file, maxBundleBytes)
		if isLost(ctx, err) {
			return err
		}
		all = slices.Concat(all, []byte("\n"), t.without(data))
	}
	all = append(all, t.addition...)
	if bytes.Equal(all, t.written) {
		return nil
	}
	store, err := javaTrustStore(all)
	if err != nil {
		return err
	}
	if err := writeOwnFile(ctx, t.machine, javaTrustFile, 0o644, store); err != nil {
		return err
	}
	if err := writeOwnFile(ctx, t.machine, trustFile, 0o644, all); err != nil {
		return err
	}
	t.written = all
	return nil
}

// amendBundles adds the authority to the system's bundles that lack it. It returns the first one's own content.
func (t *trust) amendBundles(ctx context.Context) ([]byte, error) {
	var first []byte
	for _, bundle := range systemBundles {
		data, err := readFile(ctx, t.machine, bundle, maxBundleBytes)
		if isLost(ctx, err) {
			return nil, err
		}
		if err != nil {
			continue
		}
		if len(first) == 0 {
			first = t.without(data)
		}
		if bytes.Contains(data, t.authority) || slices.Contains(t.fixed, bundle) {
			continue
		}
		err = t.amend(ctx, bundle, data)
		if isLost(ctx, err) {
			return nil, err
		}
		if err != nil {
			t.fixed = append(t.fixed, bundle)
		}
	}
	return first, nil
}

// amend writes data and the addition to the file that bundle leads to, which keeps its owner, mode and time.
func (t *trust) amend(ctx context.Context, bundle string, data []byte) error {
	file, err := findBundle(ctx, t.machine, bundle)
	if err != nil {
		return err
	}
	if t.isMounted(fstree.Abs(file.Path)) {
		return errors.New("the bundle is on a mount")
	}
	if name := path.Base(file.Path); !slices.Contains(t.amended, name) {
		t.amended = append(t.amended, name)
	}
	data = slices.Concat(data, t.addition)
	file.Size = int64(len(data))
	return t.machine.CopyIn(ctx, file.Owner, func(sink fstree.Sink) error { return sink(file, bytes.NewReader(data)) })
}

// hostBundle stands in for the bundle of an image that is yet to install one.
func hostBundle() []byte {
	for _, bundle := range systemBundles {
		if data, err := os.ReadFile(bundle); err == nil {
			return data
		}
	}
	return nil
}

func (t *trust) without(data []byte) []byte {
	return bytes.ReplaceAll(bytes.ReplaceAll(data, t.addition, nil), t.authority, nil)
}

// unamended returns a sink that takes the proxy's authority out of the system's bundles on their way to sink.
// It goes by their base names, and so finds them in a directory that was moved or copied too.
func (t *trust) unamended(sink fstree.Sink) fstree.Sink {
	if t == nil {
		return sink
	}
	t.mu.Lock()
	names := slices.Clone(t.amended)
	t.mu.Unlock()
	return func(e fstree.Entry, content io.Reader) error {
		if e.Kind != fstree.File || e.Size > 2*maxBundleBytes || !slices.Contains(names, path.Base(e.Path)) {
			return sink(e, content)
		}
		data, err := io.ReadAll(io.LimitReader(content, e.Size))
		if err != nil {
			return err
		}
		data = t.without(data)
		e.Size = int64(len(data))
		return sink(e, bytes.NewReader(data))
	}
}

// writeOwnFile writes a file that belongs to root.
func writeOwnFile(ctx context.Context, m Machine, p string, mode os.FileMode, data []byte) error {
	e := fstree.Entry{Path: fstree.Rel(p), Meta: newMeta(fstree.File, mode)}
	e.Size = int64(len(data))
	return m.CopyIn(ctx, fstree.Owner{}, func(sink fstree.Sink) error { return sink(e, bytes.NewReader(data)) })
}
