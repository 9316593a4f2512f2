package proxy

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/server/deploy/internal/config"
)

// certificates has those of the config, and makes one for a host that they do not cover.
type certificates struct {
	given []tls.Certificate

	authority tls.Certificate
	mu        sync.Mutex
	made      map[string]*tls.Certificate
}

func newCertificates(pairs []config.Pair, dir string) (*certificates, error) {
	c := &certificates{made: map[string]*tls.Certificate{}}
	for _, pair := range pairs {
		loaded, err := listen.TLS{Cert: string(pair.Cert), Key: string(pair.Key)}.Config()
		if err != nil {
			return nil, err
		}
		c.given = append(c.given, loaded.Certificates...)
	}
	var err error
	cert, key := filepath.Join(dir, "ca.pem"), filepath.Join(dir, "ca-key.pem")
	if c.authority, err = tls.LoadX509KeyPair(cert, key); errors.Is(err, fs.ErrNotExist) {
		err = c.makeAuthority(cert, key)
	}
	if err != nil {
		return nil, fmt.Errorf("the proxy's own authority: %w; remove %s to have a new one made", err, cert)
	}
	return c, nil
}

func (c *certificates) makeAuthority(certFile, keyFile string) error {
	made, err := issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: "belay deploy " + rand.Text()[:8]}, NotAfter: time.Now().AddDate(10, 0, 0),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil)
	if err != nil {
		return err
	}
	c.authority = *made
	key, err := x509.MarshalPKCS8PrivateKey(made.PrivateKey)
	if err != nil {
		return err
	}
	write := func(file, kind string, der []byte) error {
		return durable.WriteFile(filepath.Dir(file), func(w io.Writer) (string, error) { return file, pem.Encode(w, &pem.Block{Type: kind, Bytes: der}) })
	}
	if err := write(keyFile, "PRIVATE KEY", key); err != nil {
		return err
	}
	return write(certFile, "CERTIFICATE", made.Certificate[0])
}

// issue signs a new key's certificate: with that key itself, if there is no authority.
func issue(template *x509.Certificate, authority *tls.Certificate) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	if template.NotBefore = time.Now().Add(-time.Hour); authority == nil {
		authority = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, authority.Leaf, key.Public(), authority.PrivateKey)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

func (c *certificates) choose(hello *tls.ClientHelloInfo, routed bool) (_ *tls.Certificate, err error) {
	for i := range c.given {
		if hello.SupportsCertificate(&c.given[i]) == nil {
			return &c.given[i], nil
		}
	}
	host := strings.ToLower(hello.ServerName)
	if !routed { // any name could be asked for, and each would be kept
		host = "localhost"
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if made := c.made[host]; made == nil || time.Until(made.Leaf.NotAfter) < 24*time.Hour {
		c.made[host], err = issue(&x509.Certificate{DNSNames: []string{host}, NotAfter: time.Now().AddDate(0, 1, 0), ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}, &c.authority)
	}
	return c.made[host], err
}
