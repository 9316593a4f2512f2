//go:build slow

package integ

import (
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// A mirror serves one kind of the packages that were fetched beforehand, as their registry would. Its own URL is base.
type mirror func(t *testing.T, base string) http.Handler

// npmVersion is what a registry says of one version of a package.
type npmVersion struct {
	Name                 string            `json:"name"`
	Version              string            `json:"version"`
	Bin                  json.RawMessage   `json:"bin,omitempty"`
	OS                   []string          `json:"os,omitempty"`
	CPU                  []string          `json:"cpu,omitempty"`
	Scripts              map[string]string `json:"scripts,omitempty"`
	OptionalDependencies map[string]string `json:"optionalDependencies,omitempty"`
	Dist                 struct {
		Tarball   string `json:"tarball"`
		Integrity string `json:"integrity"`
	} `json:"dist"`
}

type npmPackage struct {
	Name     string                `json:"name"`
	Tags     map[string]string     `json:"dist-tags"`
	Versions map[string]npmVersion `json:"versions"`
}

func npmMirror(t *testing.T, base string) http.Handler {
	archives, err := filepath.Glob(filepath.Join(testbed.Packages(t, "npm"), "*.tgz"))
	testbed.Check(t, err)
	packages := map[string]npmPackage{}
	files := map[string]string{}
	for _, archive := range archives {
		version := readNPMArchive(t, archive)
		location := fmt.Sprintf("/%s/-/%s-%s.tgz", version.Name, filepath.Base(version.Name), version.Version)
		version.Dist.Tarball = base + location
		files[location] = archive
		packages["/"+version.Name] = npmPackage{
			Name:     version.Name,
			Tags:     map[string]string{"latest": version.Version},
			Versions: map[string]npmVersion{version.Version: version},
		}
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if archive, found := files[r.URL.Path]; found {
			http.ServeFile(w, r, archive)
			return
		}
		description, found := packages[r.URL.Path]
		if !found {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(description) // the client reports a short answer
	})
}

func readNPMArchive(t *testing.T, archive string) npmVersion {
	manifest, err := exec.CommandContext(t.Context(), "tar", "-xzOf", archive, "package/package.json").Output()
	testbed.Check(t, err)
	var version npmVersion
	testbed.Check(t, json.Unmarshal(manifest, &version))
	data, err := os.ReadFile(archive)
	testbed.Check(t, err)
	sum := sha512.Sum512(data)
	version.Dist.Integrity = "sha512-" + base64.StdEncoding.EncodeToString(sum[:])
	return version
}

// pythonMirror has a page for each project below /simple/, and the wheels at the top.
func pythonMirror(t *testing.T, base string) http.Handler {
	dir := testbed.Packages(t, "python")
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServer(http.Dir(dir)))
	mux.HandleFunc("/simple/{project}/", func(w http.ResponseWriter, r *http.Request) {
		wheels, _ := filepath.Glob(filepath.Join(dir, r.PathValue("project")+"-*.whl")) // a bad pattern matches nothing
		w.Header().Set("Content-Type", "text/html")
		fmt.Fprintln(w, "<!DOCTYPE html>")
		for _, wheel := range wheels {
			fmt.Fprintf(w, "<a href=\"%s/%s\">%[2]s</a>\n", base, filepath.Base(wheel))
		}
	})
	return mux
}

// filesMirror is for the kinds whose cache is laid out as their registry is.
func filesMirror(kind string) mirror {
	return func(t *testing.T, _ string) http.Handler { return http.FileServer(http.Dir(testbed.Packages(t, kind))) }
}

// cargoMirror has its index as a git repository at /index/.git, which is the only form that Debian's cargo reads.
func cargoMirror(t *testing.T, base string) http.Handler {
	const name, version = "itoa", "1.0.11"
	crate, err := os.ReadFile(filepath.Join(testbed.Packages(t, "cargo"), name+"-"+version+".crate"))
	testbed.Check(t, err)
	dir := t.TempDir()
	entry := fmt.Sprintf(`{"name": %q, "vers": %q, "deps": [], "cksum": "%x", "features": {}}`, name, version, sha256.Sum256(crate))
	testbed.WriteFiles(t, dir, map[string]string{
		"index/config.json":                            fmt.Sprintf(`{"dl": "%s/crates"}`, base),
		"index/it/oa/" + name:                          entry + "\n",
		"crates/" + name + "/" + version + "/download": string(crate),
	})
	commit := exec.CommandContext(t.Context(), "sh", "-ec", `git init -q; git add .
		git -c user.name=Test -c user.email=test@example.com commit -qm index; git update-server-info`)
	commit.Dir = filepath.Join(dir, "index")
	if output, err := commit.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, strings.TrimSpace(string(output)))
	}
	return http.FileServer(http.Dir(dir))
}
