package notify

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/belay-run/belay/server/deploy/internal/config"
)

const secretPrefix = "whsec_"

// sign follows the Standard Webhooks specification, in which a request may
// have several signatures, and a receiver needs one of them to match.
func sign(secret config.Secret, id string, body []byte) http.Header {
	now := strconv.FormatInt(time.Now().Unix(), 10)
	var signatures []string
	for _, key := range signingKeys(string(secret)) {
		mac := hmac.New(sha256.New, key)
		fmt.Fprintf(mac, "%s.%s.%s", id, now, body)
		signatures = append(signatures, "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	}
	return http.Header{
		"Webhook-Id":        {id},
		"Webhook-Timestamp": {now},
		"Webhook-Signature": {strings.Join(signatures, " ")},
	}
}

// signingKeys returns each key that a receiver may have made of a secret.
func signingKeys(secret string) [][]byte {
	key, ok := standardKey(secret)
	if ok {
		return [][]byte{key}
	}
	// Some receivers use such a secret's own bytes. The specification's libraries
	// decode it, with or without the prefix, and some of them without padding.
	keys := [][]byte{[]byte(secret)}
	encoded := strings.TrimRight(strings.TrimPrefix(secret, secretPrefix), "=\r\n")
	key, err := base64.RawStdEncoding.DecodeString(encoded)
	if err == nil {
		keys = append(keys, key)
	}
	return keys
}

// standardKey decodes a secret that has the specification's own form.
func standardKey(secret string) (key []byte, ok bool) {
	encoded, ok := strings.CutPrefix(secret, secretPrefix)
	if !ok {
		return nil, false
	}
	key, err := base64.StdEncoding.DecodeString(encoded)
	return key, err == nil
}

func (n *Notifier) warnOfSecrets() {
	for i, hook := range n.config.Webhooks {
		_, ok := standardKey(string(hook.Secret))
		if !ok {
			n.log.Warn().Msgf("the secret of webhooks[%d] is not whsec_ followed by base64, so a receiver may reject "+
				"its signatures; make one with: echo whsec_$(openssl rand -base64 32)", i)
		}
	}
}
