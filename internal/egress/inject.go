package egress

import (
	"encoding/base64"
	"errors"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/belay-run/belay/internal/mask"
)

// injector puts secrets in place of their placeholders, in the headers and the query of one request.
// Bodies are left alone: a model would be glad to read a key back, encoded.
type injector struct {
	secrets []secret
	// sent lists every form in which a secret may have gone out.
	sent []string
}

// injectorFor returns nil if no secret may go to a target.
func (p *Proxy) injectorFor(to target) *injector {
	// A sandbox could otherwise have a key cross the network in the clear.
	if to.scheme != "https" && (to.port == 80 || to.port == 443) {
		return nil
	}
	in := &injector{secrets: p.secretsFor(to.destination)}
	if len(in.secrets) == 0 {
		return nil
	}
	for _, s := range in.secrets {
		in.sent = append(in.sent, s.text(), url.QueryEscape(s.text()))
	}
	return in
}

// text is the value without the white space that a file or a shell may have left around it.
func (s secret) text() string { return strings.TrimSpace(s.Value) }

// mask returns what to hide in the answer.
func (in *injector) mask() mask.Secrets {
	if in == nil {
		return mask.Secrets{}
	}
	return mask.New(in.sent...)
}

// inQuery rewrites a path with its query.
func (in *injector) inQuery(target string) string {
	path, query, found := strings.Cut(target, "?")
	if !found {
		return target
	}
	for _, s := range in.secrets {
		query = strings.ReplaceAll(query, s.Placeholder, url.QueryEscape(s.text()))
	}
	return path + "?" + query
}

// inHeader rewrites the value of a header.
func (in *injector) inHeader(name, value string) (string, error) {
	if strings.EqualFold(name, "Authorization") {
		value = in.inBasic(value)
	}
	value = in.replace(value)
	if !httpguts.ValidHeaderFieldValue(value) {
		return "", errors.New("a bound secret has a line break or a control character, so it cannot go in a header")
	}
	return value, nil
}

func (in *injector) inBasic(value string) string {
	words := strings.Fields(value)
	if len(words) != 2 || !strings.EqualFold(words[0], "Basic") {
		return value
	}
	login, err := base64.StdEncoding.DecodeString(words[1])
	if err != nil {
		return value
	}
	revealed := in.replace(string(login))
	if revealed == string(login) {
		return value
	}
	encoded := base64.StdEncoding.EncodeToString([]byte(revealed))
	in.sent = append(in.sent, encoded)
	return strings.Replace(value, words[1], encoded, 1)
}

func (in *injector) replace(text string) string {
	for _, s := range in.secrets {
		text = strings.ReplaceAll(text, s.Placeholder, s.text())
	}
	return text
}

// inRequest rewrites an HTTP/1 request that goes to a target.
func (in *injector) inRequest(r *request, to target) error {
	if hosts := r.values("Host"); len(hosts) != 1 || !to.isNamedBy(hosts[0]) {
		r.fields = r.with("Host", to.hostHeader())
	}
	r.target = in.inQuery(r.target)
	for i, line := range r.fields {
		name, value, _ := strings.Cut(line, ":")
		value, err := in.inHeader(name, value)
		if err != nil {
			return err
		}
		r.fields[i] = name + ":" + value
	}
	return nil
}
