package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

func TestTheManualsConfigLoads(t *testing.T) {
	page, err := os.ReadFile("../../../../docs/deploy.md")
	testbed.Check(t, err)
	_, text, _ := strings.Cut(string(page), "```yml\n")
	text, _, _ = strings.Cut(text, "```")
	for _, name := range []string{"LDAP_PASSWORD", "REGISTRY_PASSWORD", "WEBHOOK_SECRET", "SMTP_PASSWORD", "NETBOX_TOKEN"} {
		t.Setenv(name, "made up, and long enough to sign with")
	}
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{"deploy.yaml": text})
	c, err := Load(filepath.Join(dir, "deploy.yaml"))
	testbed.Check(t, err)
	testbed.Equal(t, "where its ports listen", c.Environments["staging"].Bind, "0.0.0.0")
}
