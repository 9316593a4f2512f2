//go:build slow

package integ

import (
	"bytes"
	"compress/gzip"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// site is a pair of servers on loopback, for HTTPS and HTTP. belay knows them by names that a sandbox
// cannot resolve, so a client gets there only through the proxy. bound.test wants the real key.
type site struct {
	*user
	key string
	// archive is served with Content-Encoding: gzip.
	archive []byte
	// fill replaces the words in capitals in a workflow.
	fill *strings.Replacer
}

func newSite(u *user) *site {
	testbed.Need(u, "a mount namespace", exec.CommandContext(u.Context(), "unshare", "--mount", "true").Run())
	s := &site{user: u, key: "made-up-" + rand.Text()}
	var archive bytes.Buffer
	packer := gzip.NewWriter(&archive)
	fmt.Fprint(packer, strings.Repeat("a", 500))
	testbed.Check(u, packer.Close())
	s.archive = archive.Bytes()

	authority := testbed.NewAuthority(u, "bound.test", "free.test")
	identity, err := tls.LoadX509KeyPair(authority.Cert, authority.Key)
	testbed.Check(u, err)
	secure := httptest.NewUnstartedServer(s)
	secure.EnableHTTP2 = true
	secure.TLS = &tls.Config{Certificates: []tls.Certificate{identity}, NextProtos: []string{"h2", "http/1.1"}}
	secure.StartTLS()
	u.Cleanup(secure.Close)
	plain := httptest.NewServer(s)
	u.Cleanup(plain.Close)

	ca, err := os.ReadFile(authority.CA)
	testbed.Check(u, err)
	testbed.WriteFiles(u, u.dir, clientFiles)
	testbed.WriteFiles(u, u.dir, map[string]string{
		"hosts": "127.0.0.1 localhost bound.test free.test\n", "work/site.crt": string(ca),
	})
	u.env = append(u.env, "KEY="+s.key, "SSL_CERT_FILE="+authority.CA)
	u.through = []string{
		"unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/hosts && exec "$@"`, filepath.Join(u.dir, "hosts"),
	}
	s.fill = strings.NewReplacer(
		"TLS_PORT", fmt.Sprint(secure.Listener.Addr().(*net.TCPAddr).Port),
		"PLAIN_PORT", fmt.Sprint(plain.Listener.Addr().(*net.TCPAddr).Port))
	return s
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, password, _ := r.BasicAuth()
	hasKey := password == s.key || r.Header.Get("Authorization") == "Bearer "+s.key || r.URL.Query().Get("key") == s.key
	if strings.HasPrefix(r.Host, "bound.test") && !hasKey {
		w.Header().Set("WWW-Authenticate", `Basic realm="site"`)
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	switch r.URL.Path {
	case "/":
		fmt.Fprintln(w, "hello")
	case "/version":
		fmt.Fprintln(w, r.Proto)
	case "/a.tar.gz":
		w.Header().Set("Content-Encoding", "gzip")
		_, _ = w.Write(s.archive)
	case "/npm/@scope/name":
		fmt.Fprint(w, `{"name": "@scope/name", "dist-tags": {"latest": "1.2.3"},
			"versions": {"1.2.3": {"name": "@scope/name", "version": "1.2.3"}}}`)
	case "/maven/test/parent/1/parent-1.pom":
		fmt.Fprint(w, `<project><modelVersion>4.0.0</modelVersion><groupId>test</groupId>
			<artifactId>parent</artifactId><version>1</version><packaging>pom</packaging></project>`)
	default:
		http.NotFound(w, r)
	}
}

var clientFiles = map[string]string{
	"work/fetch.js": `
const text = (url, init) => fetch(url, init).then((r) => r.text(), (e) => e.cause.message + '\n');
const own = require('http').createServer((_, response) => response.end('own\n')).listen(0, '127.0.0.1', async () => {
  process.stdout.write(await text(process.env.BOUND, {headers: {authorization: 'Bearer ' + process.env.KEY}}));
  process.stdout.write(await text(new Request(process.env.PLAIN)));
  process.stdout.write(await text('http://127.0.0.1:' + own.address().port));
  process.stdout.write(await text('https://unlisted.test'), () => process.exit());
});`,
	"work/Get.java": `
import java.net.URI;
import java.net.http.*;

class Get {
    public static void main(String[] urls) throws Exception {
        for (String url : urls) {
            URI.create(url).toURL().openStream().transferTo(System.out);
            HttpRequest request = HttpRequest.newBuilder(URI.create(url)).build();
            System.out.print(HttpClient.newHttpClient().send(request, HttpResponse.BodyHandlers.ofString()).body());
        }
    }
}`,
	"work/pom.xml": `<project><modelVersion>4.0.0</modelVersion><artifactId>child</artifactId>
<parent><groupId>test</groupId><artifactId>parent</artifactId><version>1</version><relativePath/></parent></project>`,
	"work/settings.xml": `<settings>
<mirrors><mirror><id>site</id><mirrorOf>*</mirrorOf><url>${env.BOUND}/maven</url></mirror></mirrors>
<servers><server><id>site</id><username>me</username><password>${env.KEY}</password></server></servers></settings>`,
	"work/build.gradle": `
repositories { maven { url System.getenv('BOUND') + '/maven'; credentials { username 'me'; password System.getenv('KEY') } } }
configurations { wanted }
dependencies { wanted 'test:parent:1@pom' }
task fetch { doLast { println configurations.wanted.singleFile.name } }`,
	// This packs the installed ca-certificates up again, as there is no mirror to get it from.
	"work/repack": `
mkdir -p /tmp/package/DEBIAN
dpkg -L ca-certificates | grep -v -e /usr/share/doc -e /usr/share/man | tar -c --no-recursion -T - 2>/dev/null | tar -x -C /tmp/package
dpkg -s ca-certificates | grep -v ^Status > /tmp/package/DEBIAN/control
for part in config postinst postrm templates triggers; do
  cp -p /var/lib/dpkg/info/ca-certificates.$part /tmp/package/DEBIAN/$part
done
dpkg-deb -Znone -b /tmp/package /work/ca-certificates.deb`,
}

// clientStep is a step, and what it must print.
type clientStep struct{ id, script, want string }

// check runs the clients as the steps of the run "r".
func (s *site) check(backend, image string, clients []clientStep) {
	workflow := `
version: 1
secrets: [{name: KEY, hosts: ["bound.test:TLS_PORT"]}]
sandboxes:
  dev:
    image: ` + image + `
    copy: {work: /work}
    workdir: /work
    network: {allow: ["bound.test:TLS_PORT", "free.test:*", "127.0.0.1:TLS_PORT", "127.0.0.1:PLAIN_PORT"]}
    env: {BOUND: "https://bound.test:TLS_PORT", FREE: "https://free.test:TLS_PORT", PLAIN: "http://free.test:PLAIN_PORT"}
steps:
`
	for _, c := range clients {
		workflow += fmt.Sprintf("  - {id: %s, run: %q}\n", c.id, "set -e; exec 2>&1; "+c.script)
	}
	s.write(s.fill.Replace(workflow))
	s.belay("run", "w.yaml", "--id", "r", "--backend", backend)
	for _, c := range clients {
		testbed.Equal(s, c.id, s.belay("logs", "r", c.id), c.want)
	}
}

const wgetBound = `wget -qO- "$BOUND/?key=$KEY"`

var nodeFetch = clientStep{
	id: "fetch", script: "node --no-warnings fetch.js",
	want: "hello\nhello\nown\nbelay refused the connection to unlisted.test:443: it is not in the sandbox's network.allow\n",
}

func TestSlowDebiansClientsUseTheProxy(t *testing.T) {
	t.Parallel()
	image := testbed.Debian(t)
	onEachBackend(t, func(u *user, backend string) {
		s := newSite(u)
		sum := fmt.Sprintf("%x  -\n", sha256.Sum256(s.archive))
		const bundle = "/etc/ssl/certs/ca-certificates.crt"
		s.check(backend, image, []clientStep{
			{id: "wget", script: wgetBound + "; wget -qO- $PLAIN", want: "hello\nhello\n"},
			{id: "curl", want: "HTTP/2.0\nHTTP/1.1\nHTTP/1.0\n", script: `
				for version in --http2 --http1.1; do curl -sS $version -u me:$KEY $BOUND/version; done; curl -sS -0 $PLAIN/version`},
			{id: "archive", want: sum + sum + sum + "500\n", script: `
				curl -sS $PLAIN/a.tar.gz | sha256sum
				for version in --http2 --http1.1; do curl -sS $version -u me:$KEY $BOUND/a.tar.gz | sha256sum; done
				curl -sS --compressed -u me:$KEY $BOUND/a.tar.gz | wc -c`},
			{id: "python", want: "b'hello\\n'\n", script: `
				python3 -c "import urllib.request as r; print(r.urlopen('$BOUND/?key=$KEY').read())"`},
			nodeFetch,
			{id: "update", want: "hello\nhello\nhello\n", script: `
				cp site.crt /usr/local/share/ca-certificates/; update-ca-certificates >/dev/null 2>&1
				` + wgetBound + `; wget -qO- $FREE; curl -sS $FREE`},
			{id: "purge", script: "sh -e repack >/dev/null; dpkg --purge --force-depends ca-certificates >/dev/null 2>&1; ! test -e " + bundle},
			{id: "install", want: "hello\n", script: `
				DEBIAN_FRONTEND=noninteractive dpkg -i ca-certificates.deb >/dev/null 2>&1; ` + wgetBound},
			{id: "last", script: wgetBound + "; curl -sS $FREE", want: "hello\nhello\n"},
		})
		testbed.Equal(u, "a fork", u.belay("fork", "r", "--from", "last"), "hello\nhello\n")
		// Without the proxy, the same commands write the same bundle.
		u.write("version: 1\nsandboxes: {dev: {image: " + image + ", copy: {work: /work}}}\n" +
			"steps: [{id: update, run: cp /work/site.crt /usr/local/share/ca-certificates/; update-ca-certificates}]")
		u.belay("run", "w.yaml", "--id", "plain", "--backend", backend)
		want := u.belay("cp", "plain:update:"+bundle, "-")
		for _, step := range []string{"update", "last"} {
			testbed.Equal(u, "the bundle saved at "+step+" is the same", u.belay("cp", "r:"+step+":"+bundle, "-") == want, true)
		}
		u.wantNoProxyIn("r", "last", "usr/local/share/ca-certificates/site.crt")
	})
}

func TestSlowToolchainsUseTheProxy(t *testing.T) {
	t.Parallel()
	image := testbed.Toolchains(t)
	onEachBackend(t, func(u *user, backend string) {
		newSite(u).check(backend, image, []clientStep{
			{id: "npm", want: "1.2.3\n1.2.3\n", script: `
				printf 'registry=%s/npm/\n%s/npm/:_authToken=${KEY}\nupdate-notifier=false\n' $BOUND ${BOUND#https:} > ~/.npmrc
				npm view @scope/name version
				npm view @scope/name version --cafile /etc/ssl/certs/ca-certificates.crt --cache /tmp/empty`},
			{id: "trust", script: "cp site.crt /usr/local/share/ca-certificates/; update-ca-certificates >/dev/null 2>&1"},
			{id: "java", want: "HTTP/1.1\nHTTP/2.0\n" + strings.Repeat("hello\n", 4), script: `
				java Get.java "$BOUND/version?key=$KEY" $FREE/ $PLAIN/ 2>&1 | grep -v '^Picked up'`},
			{id: "maven", want: "parent-1.pom\n", script: `
				mvn -B -s settings.xml validate > log 2>&1 || cat log; basename ~/.m2/repository/test/parent/1/*.pom`},
		})
	})
}

// The image "host" has the machine's programs, which may be newer than Debian's, and its certificates read-only.
func TestSlowHostsClientsUseTheProxy(t *testing.T) {
	t.Parallel()
	for program, c := range map[string]clientStep{
		"wget": {id: "wget", script: wgetBound + " --ca-certificate /etc/ssl/certs/ca-certificates.crt", want: "hello\n"},
		"node": {id: "fetch", script: "node --no-warnings fetch.js | head -n 3", want: "hello\nhello\nown\n"},
		"gradle": {id: "gradle", want: "parent-1.pom\n", script: `
			gradle --no-daemon -q fetch > log 2>&1 || cat log; grep pom log`},
	} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			_, err := os.Stat("/usr/bin/" + program)
			testbed.Need(t, program, err)
			newSite(newUser(t, "local")).check("local", "host", []clientStep{c})
		})
	}
}
