package notify

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/server/deploy/internal/config"
)

func TestEachFormOfSecretIsSignedWithItsKeys(t *testing.T) {
	const key, encoded = "signing key", "c2lnbmluZyBrZXk="
	for secret, keys := range map[string][]string{
		"whsec_" + encoded:      {key},
		encoded:                 {encoded, key},
		"whsec_c2lnbmluZyBrZXk": {"whsec_c2lnbmluZyBrZXk", key},
		"not-base64!":           {"not-base64!"},
	} {
		header := sign(config.Secret(secret), "id", []byte("{}"))
		var want []string
		for _, key := range keys {
			mac := hmac.New(sha256.New, []byte(key))
			mac.Write([]byte("id." + header.Get("Webhook-Timestamp") + ".{}"))
			want = append(want, "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
		}
		testbed.Equal(t, secret, header.Get("Webhook-Signature"), strings.Join(want, " "))

		var log strings.Builder
		c := &config.Config{Webhooks: []config.Webhook{{Secret: config.Secret(secret)}}}
		n, err := Open(c, t.TempDir(), zerolog.New(&log))
		testbed.Check(t, err)
		n.Close()
		testbed.Equal(t, "a warning names the form to use", strings.Contains(log.String(), "whsec_"), keys[0] != key)
		testbed.Equal(t, "the log holds the secret", strings.Contains(log.String(), secret), false)
	}
}
