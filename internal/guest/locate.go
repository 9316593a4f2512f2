package guest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
)

// Path is where belay-init is inside a sandbox, and Dir is the directory that holds all of belay's files there.
const (
	Dir  = "/.belay"
	Path = Dir + "/init"
)

// GateFile tells "belay-init gate" to go on, by not being empty.
const GateFile = Dir + "/gate"

// protocol changes whenever the two ends would no longer understand each other.
const protocol = 2

// errNotFound means that there is no belay-init for an architecture.
var errNotFound = errors.New("belay-init not found")

// HowToInstall tells a user what to do when Locate fails.
const HowToInstall = "put belay-init beside this program (go install ./cmd/...) or name it in BELAY_INIT"

// Locate finds belay-init for Linux on arch: at $BELAY_INIT if that is set, else
// beside this program, else on the PATH.
func Locate(arch string) (string, error) {
	if p := os.Getenv("BELAY_INIT"); p != "" {
		if !suits(p, arch) {
			return "", fmt.Errorf("%w: BELAY_INIT=%s is not a program for linux/%s", errNotFound, p, arch)
		}
		return filepath.Abs(p)
	}
	self, _ := os.Executable()
	if resolved, err := filepath.EvalSymlinks(self); err == nil {
		self = resolved
	}
	for _, name := range []string{"belay-init", "belay-init-linux-" + arch} {
		onPath, _ := exec.LookPath(name)
		for _, p := range []string{filepath.Join(filepath.Dir(self), name), onPath} {
			if filepath.IsAbs(p) && suits(p, arch) {
				return p, nil
			}
		}
	}
	return "", fmt.Errorf("%w for linux/%s", errNotFound, arch)
}

// suits reports whether the file at p is an ELF program for arch.
func suits(p, arch string) bool {
	f, err := os.Open(p)
	if err != nil {
		return false
	}
	defer f.Close()
	var header [20]byte
	if _, err := io.ReadFull(f, header[:]); err != nil || !bytes.HasPrefix(header[:], []byte("\x7fELF")) {
		return false
	}
	machine, known := map[string]byte{"amd64": 62, "arm64": 183, "riscv64": 243, "ppc64le": 21}[arch]
	return known && header[18] == machine
}

func checkProtocol(theirs int) error {
	if theirs != protocol {
		return errors.New("belay-init is from another release of belay; install the two together")
	}
	return nil
}
