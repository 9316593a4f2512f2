package integ

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/textproto"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/belay-run/belay/internal/splice"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

// mailbox is an SMTP server.
func mailbox(t *testing.T) (address string, messages chan string) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testbed.Check(t, err)
	messages = make(chan string, 100)
	go splice.Serve(t.Context(), listener, func(conn net.Conn) {
		text, envelope := textproto.NewConn(conn), ""
		for line, err := "", text.PrintfLine("220 ready"); err == nil; envelope += line + "\n" {
			if line, err = text.ReadLine(); line == "DATA" {
				_ = text.PrintfLine("354 go on")
				message, _ := text.ReadDotBytes()
				messages <- envelope + string(message)
			}
			_ = text.PrintfLine("250 fine")
		}
	})
	return listener.Addr().String(), messages
}

func TestDeployTellsOthersAndKeepsSecrets(t *testing.T) {
	t.Parallel()
	var up atomic.Bool
	hooks, entries, refused := make(chan string, 100), make(chan string, 100), make(chan string, 100)
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mac, id := hmac.New(sha256.New, []byte("signing key")), r.Header.Get("Webhook-Id")
		fmt.Fprintf(mac, "%s.%s.%s", id, r.Header.Get("Webhook-Timestamp"), body)
		switch {
		case r.URL.Path == "/api/extras/journal-entries/":
			entries <- r.Header.Get("Authorization") + string(body)
		case !up.Load():
			w.WriteHeader(http.StatusBadGateway)
			refused <- id
		case r.Header.Get("Webhook-Signature") == "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)):
			hooks <- string(body)
		}
	}))
	t.Cleanup(receiver.Close)
	smtp, mail := mailbox(t)
	d := newDeployer(t, "local", fmt.Sprintf(`
webhooks: [{url: "%s/hook/url-secret", secret_env: HOOK}]
netbox: {url: %[1]q, token_env: NETBOX}
email: {server: %q, from: "belay <belay@example.com>", to: [team@example.com]}
ENVIRONMENTnetbox_object: dcim.device/7`, receiver.URL, smtp), "HOOK=whsec_"+base64.StdEncoding.EncodeToString([]byte("signing key")), "NETBOX=netbox-token")

	const variables = `"env_vars": {"API_TOKEN": "hidden-by-name", "DB": "postgres://app:hidden-in-url@db/app", "PLAIN": "hidden-by-list", "LEVEL": "shown-in-logs"}, "secret_vars": ["PLAIN"]`
	said := d.want(201, "POST /containers", d.request("v1", variables))
	testbed.Contains(t, <-entries, `Token netbox-token{"assigned_object_type":"dcim.device","assigned_object_id":7,"kind":"success"`, "deployed successfully")
	testbed.Contains(t, <-mail, "RCPT TO:<team@example.com>", "Subject: Container "+d.name+" deployed successfully to test", "app:v1")
	id := <-refused
	testbed.Equal(t, "the retry's ID", <-refused, id)
	said += d.log.String()
	d.server.end(syscall.SIGKILL)
	up.Store(true)
	d.start()
	testbed.Contains(t, <-hooks, `"id":"`+id, `"type":"deployment.succeeded"`, `"version":"v1"`, `"status":"running"`, `"url":"http://`, `"user":"`+ownerDN)

	logs := d.want(200, "GET /containers/"+d.name+"/logs?tail=5", "")
	testbed.Contains(t, logs, "API_TOKEN=***", "LEVEL=shown-in-logs")
	said += logs + d.want(500, "POST /containers", d.request("crash", variables)) + d.want(422, "POST /containers", d.request("absent", variables))
	testbed.Contains(t, <-hooks, `"type":"deployment.failed"`, `"status":"rolled_back"`)
	said += d.want(200, "GET /containers", "") + d.log.String()
	for _, secret := range []string{"hidden-", "password", "url-secret", "netbox-token", tokenSecret} {
		testbed.Equal(t, secret+" is in a reply or the log", strings.Contains(said, secret), false)
		testbed.NotStored(t, d.home, secret)
	}
	testbed.NotStored(t, d.home, "shown-in-logs")
}

func TestDeployTakesKeysFromAJWKSOrAFile(t *testing.T) {
	t.Parallel()
	public, private, _ := ed25519.GenerateKey(nil)
	_, other, _ := ed25519.GenerateKey(nil)
	keys := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": "one", "x": %q}]}`, base64.RawURLEncoding.EncodeToString(public))
	}))
	t.Cleanup(keys.Close)
	der, err := x509.MarshalPKIXPublicKey(public)
	testbed.Check(t, err)
	for _, source := range []string{"jwks_url: " + keys.URL, "key_file: key.pem"} {
		u, address := newUser(t), testbed.FreeAddress(t)
		authority := testbed.NewAuthority(t)
		testbed.WriteFiles(t, u.dir, map[string]string{"key.pem": string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})), "deploy.yaml": fmt.Sprintf(`{version: 1, listen: %q, tls: {cert: %q, key: %q},
			auth: {issuer: us, audience: belay, algorithms: [EdDSA], user_claim: dn, %s}, environments: {one: {owner: me}}}`, address, authority.Cert, authority.Key, source)})
		server, _ := u.startServer("taking", "serve", "--backend", "fake", "--deploy", "deploy.yaml")
		with := func(method jwt.SigningMethod, key any) (stderr string, status int) {
			token := jwt.NewWithClaims(method, claimsOf("someone", jwt.MapClaims{"dn": "me"}))
			token.Header["kid"] = "one"
			signed, err := token.SignedString(key)
			testbed.Check(t, err)
			u.env = []string{"BELAY_DEPLOY_TOKEN=" + signed, "SSL_CERT_FILE=" + authority.CA}
			_, stderr, status = u.try("deploy", "ls", "--server", "https://"+address)
			return fmt.Sprint(status, stderr), status
		}
		for want, token := range map[string]struct {
			method jwt.SigningMethod
			key    any
		}{"0": {jwt.SigningMethodEdDSA, private}, "signature is invalid": {jwt.SigningMethodEdDSA, other}, "HS256 is invalid": {jwt.SigningMethodHS256, []byte(public)}} {
			answer, status := with(token.method, token.key)
			testbed.Contains(t, answer, want)
			testbed.Equal(t, "admitted", status == 0, want == "0")
		}
		server.end(syscall.SIGTERM)
	}
}

func TestDeployConfigMistakes(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	const auth = "listen: '127.0.0.1:0', auth: {issuer: a, audience: b, "
	for config, want := range map[string]string{
		"version: 2, later: 1": "version 1", "version: 1": "environments needs", "version: 1, environment: {}": `no key "environment"`, "version: 1, environments: []": "not the kind of value",
		"version: 1, environments: {a: {docker: here}}": "environment a: docker must be", "version: 1, rollout: {drain: 5}": "with a unit",
		"version: 1, listen: ':1', environments: {a: }":                                                   "needs auth",
		"version: 1, " + auth + "algorithms: [HS256], secret_env: hunter2}, environments: {a: }":          "no variable of this name",
		"version: 1, " + auth + "algorithms: [HS256], key_file: key.pem}, environments: {a: {owner: me}}": `cannot have "HS256"`,
	} {
		testbed.WriteFiles(t, u.dir, map[string]string{"deploy.yaml": "{" + config + "}"})
		testbed.Contains(t, u.fails(2, "serve", "--backend", "fake", "--deploy", "deploy.yaml"), want)
	}
}

func TestDeployExample(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	t.Cleanup(func() {
		u.lastly("deploy", "rm", "site")
		eventually(t, "the server has exited by itself", func() bool { return len(processesWith(u.home)) == 0 })
	})
	image := "image=" + testbed.BusyboxLayout(t)
	testbed.Contains(t, u.belay("run", example(t, "deploy"), "--id", "one", "--input", image), "http://127.0.0.1:")
	url := dockertest.Decode[struct{ URL string }](t, string(u.show("one").Steps[1].Output)).URL
	testbed.Contains(t, fetch(t, url), "200 ", "Hello from run one")
	u.belay("run", example(t, "deploy"), "--id", "two", "--input", image)
	testbed.Contains(t, fetch(t, url), "Hello from run two")

	// As if it had been killed just before the step's commit, and were resumed after a later run.
	journal := filepath.Join(u.home, "runs", "one", "journal")
	text, err := os.ReadFile(journal)
	testbed.Check(t, err)
	commit := strings.Index(string(text), `"type":"step_ended","data":{"step":"ship"`)
	testbed.Check(t, os.Truncate(journal, int64(strings.LastIndexByte(string(text[:commit]), '\n')+1)))
	testbed.Contains(t, u.belay("resume", "one"), url)
	testbed.Contains(t, fetch(t, url), "Hello from run two")

	u.belay("export", "one", "build", "--output", "site.tar")
	testbed.Contains(t, u.fails(1, "deploy", "./site.tar", "--port", "80", "--health", "/"), "▸ starting", "▸ rolling back", "failed to start, rolled back", "no command")
	testbed.Contains(t, u.belay("deploy", "ls"), "site  running", url)
	testbed.Contains(t, u.belay("deploy", "logs", "site"), "response:200")
	testbed.Contains(t, u.fails(2, "deploy", "logs", "absent"), "No container with the ID or name absent")
}

// The store is of the first format, and is never written again.
func TestDeployOpensTheGoldenStore(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	testbed.Check(t, os.CopyFS(u.home, os.DirFS("testdata/golden/deploy-v1")))
	events := new(logOf)
	hook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(events, r.Body) }))
	defer hook.Close()
	u.env = append(u.env, "SIGN="+tokenSecret)
	testbed.WriteFiles(t, u.dir, map[string]string{"deploy.yaml": "{version: 1, environments: {local: }, proxy: {https: '127.0.0.1:0'}, webhooks: [{url: '" + hook.URL + "', secret_env: SIGN}]}"})
	server, _ := u.startServer("taking", "serve", "--backend", "fake", "--deploy", "deploy.yaml")
	defer server.end(syscall.SIGTERM)
	eventually(t, "the outbox has been sent", func() bool { return strings.Contains(events.String(), `"image":"localhost/web:1"`) })
	eventually(t, "the change has been rolled back", func() bool { return !strings.Contains(u.belay("deploy", "ls", "--json"), "phase") })
	testbed.Contains(t, strings.Join(strings.Fields(u.belay("deploy", "ls", "--json")), ""),
		`"image":"localhost/web:2"`, `"previous_version":"1"`, `"rollback_triggered":true`, `"https_url":"https://web.example.com:`, `/app"`, `"80/tcp":"18093"`)
}
