package access

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"slices"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/server/deploy/internal/config"
)

const ldapTimeout = 10 * time.Second

// sameUser compares DNs as a directory would, and other names exactly.
func sameUser(a, b string) bool {
	first, errA := ldap.ParseDN(a)
	second, errB := ldap.ParseDN(b)
	return a == b || errA == nil && errB == nil && first.EqualFold(second)
}

// Teams knows who is in each environment's.
type Teams struct {
	directory *config.LDAP
	tls       *tls.Config
}

// NewTeams takes a nil directory if the config has all owners and teams.
func NewTeams(directory *config.LDAP) (t *Teams, err error) {
	if t = (&Teams{directory: directory}); directory != nil {
		address, _ := url.Parse(directory.URL) // it has been checked
		if t.tls = (&tls.Config{ServerName: address.Hostname(), MinVersion: tls.VersionTLS12}); directory.CA != "" {
			t.tls.RootCAs, err = listen.Authorities(string(directory.CA))
		}
	}
	return t, err
}

// Has reports whether a user is an environment's owner, or in its team. It asks the directory each time.
func (t *Teams) Has(ctx context.Context, e *config.Environment, user string) (bool, error) {
	if e.Owner != "" && sameUser(e.Owner, user) || slices.ContainsFunc(e.Team, func(member string) bool { return sameUser(member, user) }) {
		return true, nil
	}
	if e.Group == "" {
		return false, nil
	}
	conn, err := ldap.DialURL(t.directory.URL, ldap.DialWithDialer(&net.Dialer{Timeout: ldapTimeout}), ldap.DialWithTLSConfig(t.tls))
	if err != nil {
		return false, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if conn.SetTimeout(ldapTimeout); t.directory.StartTLS {
		err = conn.StartTLS(t.tls)
	}
	if err == nil && t.directory.BindDN != "" {
		err = conn.Bind(t.directory.BindDN, string(t.directory.Password))
	}
	if err != nil {
		return false, err
	}
	filter := fmt.Sprintf("(|(owner=%s)(member=%[1]s)(uniqueMember=%[1]s))", ldap.EscapeFilter(user))
	found, err := conn.Search(&ldap.SearchRequest{BaseDN: e.Group, Scope: ldap.ScopeBaseObject, Filter: filter, Attributes: []string{"1.1"}})
	return err == nil && len(found.Entries) > 0, err
}
