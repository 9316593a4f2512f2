package egress_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

// dialogue is what a client and a server say in turn, the client first. Neither goes on until it has heard
// the other, so a proxy that holds a turn back hangs. The server then closes the connection.
// In the client's turns, HOST stands for the origin, and URL for what a proxy needs before a path.
type dialogue []string

// transcript is what each end heard.
type transcript struct{ server, client string }

func (w *wire) play(r route, d dialogue) transcript {
	asServed := strings.NewReplacer("HOST", r.host, "URL", "")
	asSent := asServed
	if r.takesURLs() {
		asSent = strings.NewReplacer("HOST", r.host, "URL", r.origin())
	}
	serverHeard := make(chan string, 1)
	go func() {
		var heard string
		defer func() { serverHeard <- heard }()
		conn := w.accept(r)
		if conn == nil {
			return
		}
		defer conn.Close()
		for turns := range slices.Chunk(d, 2) {
			heard += take(conn, len(asServed.Replace(turns[0])))
			_, _ = io.WriteString(conn, turns[1]) // a failure shows in the transcript
		}
		heard += closeAndListen(conn)
	}()
	conn := w.connect(r)
	var heard string
	for turns := range slices.Chunk(d, 2) {
		_, _ = io.WriteString(conn, asSent.Replace(turns[0]))
		heard += take(conn, len(turns[1]))
	}
	heard += closeAndListen(conn)
	_ = conn.Close()
	return transcript{server: <-serverHeard, client: heard}
}

// closeAndListen returns whatever more comes before the other end closes too.
func closeAndListen(conn net.Conn) string {
	_ = conn.(interface{ CloseWrite() error }).CloseWrite()
	rest, err := io.ReadAll(conn)
	if timeout, ok := err.(net.Error); ok && timeout.Timeout() { //nolint:errorlint // it comes straight from the connection
		return string(rest) + "(never closed)"
	}
	return string(rest)
}

func (w *wire) compare(r route, name string, d dialogue) {
	w.Helper()
	want := w.play(r.withoutProxy(), d)
	got := w.play(r, d)
	if want.server == "" && want.client == "" {
		w.Fatalf("%s: nothing was heard without the proxy", name)
	}
	if got.server != want.server {
		w.Errorf("%s: the server heard\n%.600q\nand without the proxy\n%.600q", name, got.server, want.server)
	}
	if got.client != want.client {
		w.Errorf("%s: the client heard\n%.600q\nand without the proxy\n%.600q", name, got.client, want.client)
	}
}

func onEachRoute(t *testing.T, routes []route, test func(*wire, route)) {
	for _, r := range routes {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			test(newWire(t), r)
		})
	}
}

func message(lines ...string) string { return strings.Join(lines, "\r\n") + "\r\n\r\n" }

func get(path string, lines ...string) string {
	return message(append([]string{"GET URL" + path + " HTTP/1.1", "Host: HOST"}, lines...)...)
}

func post(lines ...string) string {
	return message(append([]string{"POST URL/ HTTP/1.1", "Host: HOST"}, lines...)...)
}

func sized(body string, lines ...string) string {
	return message(append(lines, fmt.Sprint("content-length: ", len(body)))...) + body
}

func chunk(data string) string { return fmt.Sprintf("%x\r\n%s\r\n", len(data), data) }

const (
	statusOK = "HTTP/1.1 200 OK"
	chunked  = "Transfer-Encoding: chunked"
)

func dialogues(t *testing.T) map[string]dialogue {
	done := sized("done", statusOK)
	large := strings.Repeat("0123456789abcdef", 70_000)
	packed := compress(t, "gzip", strings.Repeat("a", 500))
	all := map[string]dialogue{
		"no headers":        {get("/"), done},
		"order and case":    {get("/", "z-last:1", "X-A:  2 ", "x-a: 3", "Empty:"), sized("x", statusOK, "z:1", "A:  2 ", "a: 3")},
		"forwarding":        {get("/", "X-Forwarded-For: a", "Forwarded: for=b", "X-Forwarded-Host: c", "Via: d"), done},
		"hop by hop":        {get("/", "Connection: x-a", "X-A: 1", "TE: gzip"), sized("x", statusOK, "Keep-Alive: timeout=5")},
		"pragma":            {get("/", "Pragma: no-cache"), sized("x", statusOK, "Pragma: no-cache")},
		"bytes in a header": {get("/", "X-Name: \xe9\xff"), sized("x", statusOK, "X-Name: \xe9\xff")},
		"long header":       {get("/", "Cookie: "+large[:300_000]), sized("x", statusOK, "Set-Cookie: "+large[:300_000])},
		"folded header":     {get("/"), sized("x", statusOK, "X-A: 1", "\t2")},
		"own reason":        {get("/"), sized("<html>", "HTTP/1.1 799 Quite odd")},
		"no reason":         {get("/"), sized("x", "HTTP/1.1 200")},
		"redirect":          {get("/"), sized("", "HTTP/1.1 302 Found", "Location: http://elsewhere.test/%zz")},
		"unasked gzip":      {get("/a.tar.gz"), sized(packed, statusOK, "Content-Encoding: gzip")},
		"mislabelled":       {get("/"), sized("not gzip", statusOK, "Content-Encoding: gzip")},
		"unknown encoding":  {get("/", "Accept-Encoding: lzma"), sized("data", statusOK, "Content-Encoding: lzma")},
		"packed request":    {post("Content-Encoding: gzip", fmt.Sprint("Content-Length: ", len(packed))) + packed, done},
		"range": {
			get("/", "Range: bytes=2-5", `If-Range: "a"`),
			sized("2345", "HTTP/1.1 206 Partial Content", "Content-Range: bytes 2-5/10"),
		},
		"ranges of gzip": {
			get("/", "Range: bytes=0-14"), sized(packed[:15], "HTTP/1.1 206 Partial Content", "Content-Encoding: gzip"),
			get("/", "Range: bytes=15-"), sized(packed[15:], "HTTP/1.1 206 Partial Content", "Content-Encoding: gzip"),
		},
		"no bodies": {
			message("HEAD URL/ HTTP/1.1", "Host: HOST"), message(statusOK, "Content-Length: 30", "Content-Encoding: gzip"),
			message("HEAD URL/ HTTP/1.1", "Host: HOST"), message(statusOK, chunked),
			get("/", `If-None-Match: "a"`), message("HTTP/1.1 304 Not Modified", "Content-Length: 30", "Content-Type: a/b"),
			post(), message("HTTP/1.1 204 No Content"),
			get("/"), done,
		},
		"methods": {
			message("OPTIONS URL/ HTTP/1.1", "Host: HOST"), done,
			message("PROPFIND URL/ HTTP/1.1", "Host: HOST", "Content-Length: 0"), done,
			get("/", "Content-Length: 4") + "body", done,
		},
		"large":       {post(fmt.Sprint("Content-Length: ", len(large))) + large, sized(large, statusOK)},
		"placeholder": {post("Content-Length: 11") + placeholder, sized(placeholder, statusOK)},
		"trailers": {
			post(chunked, "Trailer: x-sum") + "A;name=value\r\n0123456789\r\n0\r\n" + message("x-sum: 1", "X-Unannounced: 2"),
			message(statusOK, chunked, "Trailer: y-sum") + chunk("ab") + chunk("c") + "0\r\n" + message("y-sum: 3", "Y-More: 4"),
		},
		"continue": {
			post("Expect: 100-continue", "Content-Length: 4"), message("HTTP/1.1 100 Continue"),
			"body", done,
		},
		"expectation refused": {
			post("Expect: 100-continue", "Content-Length: 4"), sized("no", "HTTP/1.1 417 No", "Connection: close"),
		},
		"early hints": {
			get("/"), message("HTTP/1.1 102 Processing") + message("HTTP/1.1 103 Early Hints", "Link: </a>") + done,
		},
		"both stream": {
			post(chunked), message(statusOK, chunked),
			chunk("one"), chunk("two"),
			chunk("three"), chunk("four"),
			"0\r\n\r\n", "0\r\n\r\n",
		},
		"slow body with a length": {
			post("Content-Length: 1"), message(statusOK, "Content-Length: 8") + "half",
			"x", "more",
		},
		"upgrade": {
			get("/", "Connection: keep-alive, Upgrade", "Upgrade: WebSocket"),
			message("HTTP/1.1 101 Switching Protocols", "Connection: upgrade", "Upgrade: websocket") + "\x81\x00",
			"\x81\x80 GET", "\x88\x00",
		},
		"upgrade declined": {get("/", "Connection: Upgrade", "Upgrade: h2c"), done, get("/again"), done},
		"HTTP/1.0":         {message("GET URL/ HTTP/1.0", "Host: HOST"), message("HTTP/1.0 200 OK") + "until the end"},
		"HTTP/1.0 kept alive": {
			message("GET URL/ HTTP/1.0", "Host: HOST", "Connection: Keep-Alive"),
			sized("1", "HTTP/1.0 200 OK", "Connection: keep-alive"),
			get("/2", "Connection: close"), done,
		},
		"cut short":        {get("/"), message(statusOK, "Content-Length: 100") + "only this"},
		"chunks cut short": {get("/"), message(statusOK, chunked) + chunk("only this")},
		"no answer":        {get("/"), ""},
	}
	for _, path := range []string{
		"//a//b/", "/a/../b/./c", "/%2f%2F%41", "/@scope%2fname", "/%zz%", "/a?", "/?a=1;b=%zz&&c= ", "/a?b?c#d",
		"/\xc3\xa9\xff", `/{a}|"b"^[c]\`, "/" + placeholder, "/" + large[:70_000],
	} {
		all[fmt.Sprintf("path %.20s", path)] = dialogue{get(strings.TrimSpace(path)), done}
	}
	for _, encoding := range encodingNames {
		request := get("/", "Accept-Encoding: br;q=0.5, "+encoding)
		header := "Content-Encoding: " + encoding
		body := compress(t, encoding, large)
		all[encoding] = dialogue{request, sized(body, statusOK, header)}
		all[encoding+" until the end"] = dialogue{request, message(statusOK, header, "Connection: close") + body}
	}
	return all
}

func TestHTTP1IsTheSameWithAndWithoutTheProxy(t *testing.T) {
	all := dialogues(t)
	onEachRoute(t, routes, func(w *wire, r route) {
		for name, d := range all {
			w.compare(r, name, d)
		}
	})
}

// generate makes up several requests and their answers.
func generate(random *rand.Rand) dialogue {
	text := func(alphabet string, most int) string {
		out := make([]byte, random.IntN(most+1))
		for i := range out {
			out[i] = alphabet[random.IntN(len(alphabet))]
		}
		return string(out)
	}
	withBody := func(lines ...string) string {
		for range random.IntN(6) {
			lines = append(lines, "x"+text("aB-_.1", 8)+":"+text("a :,;=\"\t\xe9", 20))
		}
		if random.IntN(2) == 0 {
			return sized(text("ab0\r\n\x00\xff", 3000), lines...)
		}
		body := message(append(lines, chunked)...)
		for range random.IntN(4) {
			body += chunk("." + text("ab0\r\n\x00\xff", 200))
		}
		return body + "0\r\n\r\n"
	}
	var d dialogue
	for range 1 + random.IntN(4) {
		method := []string{"GET", "POST", "PUT", "DELETE", "PATCH", "REPORT"}[random.IntN(6)]
		d = append(d,
			withBody(method+" URL/"+text("a/.%2F?&=;+@:\xc3", 30)+" HTTP/1.1", "Host: HOST"),
			withBody(fmt.Sprintf("HTTP/1.1 %d %s", 400+random.IntN(200), text("ab ", 9))))
	}
	return d
}

func TestGeneratedHTTP1IsTheSame(t *testing.T) {
	onEachRoute(t, []route{plainURL, boundTunnel}, func(w *wire, r route) {
		for seed := range uint64(50) {
			w.compare(r, fmt.Sprint("seed ", seed), generate(rand.New(rand.NewPCG(seed, 0))))
		}
	})
}

func TestPipelinedRequestsAreTheSame(t *testing.T) {
	onEachRoute(t, []route{boundTunnel, boundTLS}, func(w *wire, r route) {
		w.serve(r, func(w http.ResponseWriter, r *http.Request) {
			w.Header()["Date"] = nil
			fmt.Fprint(w, "answer to ", r.URL)
		})
		requests := strings.NewReplacer("HOST", r.host, "URL", "").Replace(get("/1") + get("/2") + get("/3"))
		ask := func(r route) string {
			conn := w.connect(r)
			defer conn.Close()
			fmt.Fprint(conn, requests)
			return closeAndListen(conn)
		}
		want := ask(r.withoutProxy())
		testbed.Contains(w, want, "answer to /3")
		testbed.Equal(w, "answers", ask(r), want)
	})
}

func TestOtherProtocolsPassThroughABoundHost(t *testing.T) {
	onEachRoute(t, []route{boundTunnel, boundTLS}, func(w *wire, r route) {
		w.compare(r, "server first", dialogue{"", "220 ready\r\n", "EHLO " + placeholder + "\r\n", "250 ok\r\n"})
		w.compare(r, "binary", dialogue{"\x00\x00\x00\x08\x04\xd2\x16\x2f", "N"})
		w.compare(r, "text", dialogue{"GET key\r\n", "$-1\r\n"})
		w.compare(r, "a star", dialogue{message("OPTIONS * HTTP/1.1", "Host: HOST"), sized("", statusOK)})
	})
}

func TestOnlyWhatIsMeantForTheProxyIsTakenOut(t *testing.T) {
	w := newWire(t)
	w.serve(plainURL, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, " ", r.RequestURI, " ", r.Header) })
	for request, want := range map[string]string{
		message("GET http://free.test?q HTTP/1.1", "Host: another.test", "Proxy-Connection: a", "Proxy-Authorization: b"): "another.test /?q map[]",
		message("GET HTTP://me:pw@free.test:81 HTTP/1.0"):                                                                 "free.test:81 / map[]",
		message("OPTIONS http://free.test HTTP/1.1", "Host: free.test"):                                                   "free.test * map[]",
		// A request that can carry a secret goes to that secret's own site.
		message("GET http://bound.test:81/ HTTP/1.1", "Host: another.test"): "bound.test:81 / map[]",
	} {
		testbed.Equal(t, request, w.ask(plainURL, request), "200 OK: "+want)
	}
	request := message("GET http://another.test/a HTTP/1.1", "Host: bound.test", "Host: another.test")
	testbed.Equal(t, request, w.ask(boundTunnel, request), "200 OK: bound.test:8080 /a map[]")
}

func TestOneConnectionServesSeveralHosts(t *testing.T) {
	w := newWire(t)
	w.serve(plainURL, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "<%s %t>", r.Host, r.Header.Get("Key") == realValue)
	})
	conn := w.connect(plainURL)
	defer conn.Close()
	for _, host := range []string{"bound.test:81", "free.test:81", "bound.test:80", "unlisted.test:81"} {
		fmt.Fprint(conn, message("GET http://"+host+"/ HTTP/1.1", "Host: "+host, "Key: "+placeholder))
	}
	testbed.Contains(t, closeAndListen(conn),
		"<bound.test:81 true>", "<free.test:81 false>", "<bound.test:80 false>", "belay refused the connection to unlisted.test")
}

func TestMalformedRequestsAreRefused(t *testing.T) {
	w := newWire(t)
	w.serve(boundURL, func(_ http.ResponseWriter, r *http.Request) { t.Errorf("the server got %v", r) })
	fill := strings.NewReplacer("HOST", boundURL.host, "URL", boundURL.origin())
	for request, want := range map[string]string{
		post(chunked, "Content-Length: 1"):             "both Transfer-Encoding and Content-Length",
		post("Content-Length: 1", "Content-Length: 2"): "is not one number",
		post("Content-Length: +1"):                     "is not one number",
		post("Transfer-Encoding: identity"):            "can only be chunked",
		post("Content-Length : 1"):                     "is not a header line",
		post("A: 1", " folded"):                        "is not a header line",
		post("A: 1\r2"):                                "is not a header line",
		post("A: " + strings.Repeat("a", 1<<20)):       "over the limit of 1 MiB",
		get("/a b"):                                    "is not the first line",
		message("GET / HTTP/1.1", "Host: HOST"):        "needs a whole http or https URL",
		message("POST URL/ HTTP/1.0", chunked):         "only in HTTP/1.1",
	} {
		testbed.Contains(t, w.ask(boundURL, fill.Replace(request)), "400 Bad Request", want)
	}
}
