//go:build slow

package integ

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/belay-run/belay/internal/testbed"
)

func TestSlowDeployThroughTraefik(t *testing.T) {
	t.Parallel()
	dir, address, authority := t.TempDir(), testbed.FreeAddress(t), testbed.NewAuthority(t, "app.apps.test")
	testbed.WriteFiles(t, dir, map[string]string{"tls.yml": fmt.Sprintf("tls: {certificates: [{certFile: %q, keyFile: %q}]}", authority.Cert, authority.Key)})
	testbed.StartServer(t, address, testbed.Tool(t, "traefik"), "--entrypoints.secure.address="+address,
		"--providers.file.directory="+dir, "--providers.providersThrottleDuration=100ms", "--global.checkNewVersion=false", "--global.sendAnonymousUsage=false")
	d := newDeployer(t, "docker", fmt.Sprintf("traefik: {file: %q, entry_points: [secure]}\nrollout: {drain: 3s}\nproxy: {rate_limit: {average: 1, burst: 9}}", filepath.Join(dir, "belay.yml")))
	testbed.Equal(t, "the URL", testRoutes(d, routed(t, address, authority.CA)), "https://app.apps.test")
}

func TestSlowDeployAsksLDAP(t *testing.T) {
	t.Parallel()
	const slapd, schema, base, group = "/usr/sbin/slapd", "/etc/ldap/schema/core.schema", "dc=example,dc=com", "cn=team,dc=example,dc=com"
	_, err := os.Stat(schema)
	testbed.Need(t, "Debian's slapd", err)
	// AppArmor lets the program of that name read only the system's own files.
	dir, address, authority := t.TempDir(), testbed.FreeAddress(t), testbed.NewAuthority(t)
	testbed.Check(t, exec.CommandContext(t.Context(), "cp", slapd, dir).Run())
	testbed.WriteFiles(t, dir, map[string]string{"slapd.conf": fmt.Sprintf(
		"include %s\nmodulepath /usr/lib/ldap\nmoduleload back_mdb\nTLSCertificateFile %s\nTLSCertificateKeyFile %s\ndatabase mdb\ndirectory %s\nsuffix %s\nrootdn cn=admin,%[5]s\nrootpw password\naccess to * by * none\n",
		schema, authority.Cert, authority.Key, dir, base)})
	server := testbed.StartServer(t, address, filepath.Join(dir, "slapd"), "-d", "0", "-f", filepath.Join(dir, "slapd.conf"), "-h", "ldap://"+address)
	directory, err := ldap.DialURL("ldap://" + address)
	testbed.Check(t, err)
	defer directory.Close()
	testbed.Check(t, directory.Bind("cn=admin,"+base, "password"))
	attribute := func(name string, values ...string) ldap.Attribute { return ldap.Attribute{Type: name, Vals: values} }
	testbed.Check(t, directory.Add(&ldap.AddRequest{DN: base, Attributes: []ldap.Attribute{attribute("objectClass", "dcObject", "organization"), attribute("o", "example")}}))
	testbed.Check(t, directory.Add(&ldap.AddRequest{DN: group, Attributes: []ldap.Attribute{attribute("objectClass", "groupOfNames"), attribute("owner", "uid=lead"), attribute("member", "uid=stays", "uid=leaves")}}))

	d := newDeployer(t, "local", fmt.Sprintf("ldap: {url: 'ldap://%s', start_tls: true, ca: %q, bind_dn: 'cn=admin,%s', password_env: PASSWORD}\nENVIRONMENTldap_group: %q", address, authority.CA, base, group))
	statuses := func(users ...string) (all []int) {
		for _, user := range users {
			status, _, err := d.send("GET /containers", "", "Authorization", "Bearer "+tokenOf(user, nil))
			testbed.Check(t, err)
			all = append(all, status)
		}
		return all
	}
	testbed.Equal(t, "statuses", fmt.Sprint(statuses("uid=lead", "UID=Stays", "uid=leaves", "uid=other", "*", "x)(member=uid=stays")), "[200 200 200 403 403 403]")
	d.deploy(201, "v1", "", "Authorization", "Bearer "+tokenOf("uid=stays", nil))
	leaving := ldap.NewModifyRequest(group, nil)
	leaving.Delete("member", []string{"uid=leaves"})
	testbed.Check(t, directory.Modify(leaving))
	testbed.Equal(t, "once one has left", fmt.Sprint(statuses("uid=stays", "uid=leaves")), "[200 403]")
	server.Kill()
	testbed.Equal(t, "with the directory down", fmt.Sprint(statuses("uid=stays", ownerDN)), "[503 200]")
	testbed.Equal(t, "the password is in the log", strings.Contains(d.log.String(), "password"), false)
}
