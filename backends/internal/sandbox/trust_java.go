package sandbox

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"time"

	"github.com/pavlo-v-chernykh/keystore-go/v4"
)

// javaPassword is the one that every JDK's own store has. It guards nothing, and reading needs none.
const javaPassword = "changeit"

// javaTrustStore turns a PEM bundle into a JKS file, which every version of Java reads.
func javaTrustStore(bundle []byte) ([]byte, error) {
	store := keystore.New()
	for block, rest := pem.Decode(bundle); block != nil; block, rest = pem.Decode(rest) {
		// Java would refuse the whole store for one bad entry.
		if _, err := x509.ParseCertificate(block.Bytes); err != nil {
			continue
		}
		sum := sha256.Sum256(block.Bytes)
		err := store.SetTrustedCertificateEntry(hex.EncodeToString(sum[:]), keystore.TrustedCertificateEntry{
			CreationTime: time.Now(),
			Certificate:  keystore.Certificate{Type: "X.509", Content: block.Bytes},
		})
		if err != nil {
			return nil, err
		}
	}
	var file bytes.Buffer
	if err := store.Store(&file, []byte(javaPassword)); err != nil {
		return nil, err
	}
	return file.Bytes(), nil
}
