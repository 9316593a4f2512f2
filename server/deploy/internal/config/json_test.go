package config_test

import (
	"path/filepath"
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/server/deploy/internal/config"
)

func loadText(t *testing.T, name, text string) (*config.Config, error) {
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{name: text})
	return config.Load(filepath.Join(dir, name))
}

func TestConfigInJSON(t *testing.T) {
	c, err := loadText(t, "c.json", "\t"+`{"version": 1.00, "proxy": {"rate_limit": {"average": 1.5e3}},
		"environments": {"a": {"owner": "\ud83d\ude00\/"}, "b": null}}`)
	testbed.Check(t, err)
	testbed.Equal(t, "average", c.Proxy.RateLimit.Average, 1500)
	testbed.Equal(t, "burst, which keeps its default", c.Proxy.RateLimit.Burst, 50)
	testbed.Equal(t, "owner", c.Environments["a"].Owner, "😀/")
}

func TestConfigErrorsNameTheCause(t *testing.T) {
	for _, c := range []struct{ name, text, want string }{
		{name: "c.json", text: `{"version": 1 "listen": ""}`, want: "c.json:1:15: this is not valid JSON"},
		{name: "c.json", text: `{"version": 1, "lisen": ""}`, want: `there is no key "lisen" here`},
		{name: "c.json", text: `{"version": 1.5}`, want: "not a positive whole number"},
		{name: "c.json", text: `{"version": 2, "new": 1}`, want: "upgrade belay"},
		{name: "c.yaml", text: "```yaml\nversion: 1\n```\n", want: "c.yaml:1:1: this line is a Markdown code fence"},
		{name: "c.yaml", text: "version:\u00a01\n", want: "no-break space"},
		{name: "c.yaml", text: "proxy:\n\thttps: a\n", want: "no tabs"},
	} {
		_, err := loadText(t, c.name, c.text)
		testbed.WantErr(t, err, container.ErrInvalid, c.want)
	}
}
