package notify

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/http"
	"net/mail"
	"net/smtp"
	"strconv"
	"strings"
	"time"

	"github.com/belay-run/belay/server/deploy/internal/config"
)

type receiver func(ctx context.Context, e *Event, body []byte) error

// receivers names each by its place in the config, since a webhook's URL is often its secret.
func (n *Notifier) receivers(e *Event) map[string]receiver {
	all := map[string]receiver{}
	if e.Type == Denied {
		return all
	}
	for i, hook := range n.config.Webhooks {
		all[fmt.Sprintf("webhooks[%d]", i)] = func(ctx context.Context, e *Event, body []byte) error {
			return n.post(ctx, hook.URL, sign(hook.Secret, e.ID, body), body)
		}
	}
	if n.config.Email != nil {
		all["email"] = n.email
	}
	if environment := n.config.Environments[e.Environment]; environment != nil && environment.NetBox != "" {
		all["netbox"] = n.netBox
	}
	return all
}

// sign follows the Standard Webhooks specification.
func sign(secret config.Secret, id string, body []byte) http.Header {
	key, now := []byte(secret), strconv.FormatInt(time.Now().Unix(), 10)
	if encoded, ok := strings.CutPrefix(string(secret), "whsec_"); ok {
		if decoded, err := base64.StdEncoding.DecodeString(encoded); err == nil {
			key = decoded
		}
	}
	mac := hmac.New(sha256.New, key)
	fmt.Fprintf(mac, "%s.%s.%s", id, now, body)
	return http.Header{"Webhook-Id": {id}, "Webhook-Timestamp": {now}, "Webhook-Signature": {"v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))}}
}

func (n *Notifier) post(ctx context.Context, url string, header http.Header, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return errors.Unwrap(err) // without the URL
	}
	req.Header = header
	req.Header.Set("Content-Type", "application/json")
	resp, err := n.client.Do(req)
	if err != nil {
		return errors.Unwrap(err)
	}
	if _ = resp.Body.Close(); resp.StatusCode >= 300 {
		return fmt.Errorf("it answered %d", resp.StatusCode)
	}
	return nil
}

func (e *Event) describe() string {
	text := e.Text + "\n"
	for _, field := range [][2]string{{"Image", e.Image}, {"Previous version", e.PreviousVersion}, {"URL", e.URL}, {"By", e.User}, {"Error", e.Error}} {
		if field[1] != "" {
			text += fmt.Sprintf("\n%s: %s", field[0], field[1])
		}
	}
	return text
}

// netBox adds a journal entry to the environment's object, which needs no custom field and overwrites nothing.
func (n *Notifier) netBox(ctx context.Context, e *Event, _ []byte) error {
	kind, id, _ := strings.Cut(n.config.Environments[e.Environment].NetBox, "/")
	body, err := json.Marshal(struct {
		Type     string      `json:"assigned_object_type"`
		ID       json.Number `json:"assigned_object_id"`
		Kind     string      `json:"kind"`
		Comments string      `json:"comments"`
	}{
		kind, json.Number(strings.TrimLeft(id, "0")), map[string]string{Succeeded: "success", Failed: "warning", Removed: "info"}[e.Type],
		"    " + strings.ReplaceAll(e.describe(), "\n", "\n    "), // a block of code, in which no Markdown takes effect
	})
	if err != nil {
		return err
	}
	scheme, token := "Token ", string(n.config.NetBox.Token)
	if strings.HasPrefix(token, "nbt_") {
		scheme = "Bearer "
	}
	return n.post(ctx, strings.TrimSuffix(n.config.NetBox.URL, "/")+"/api/extras/journal-entries/", http.Header{"Authorization": {scheme + token}}, body)
}

func (n *Notifier) email(ctx context.Context, e *Event, _ []byte) error {
	settings := n.config.Email
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", settings.Server)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	host, port, _ := net.SplitHostPort(settings.Server)
	stream, secure := conn, &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12}
	if port == "465" {
		stream = tls.Client(conn, secure)
	}
	client, err := smtp.NewClient(stream, host)
	if err != nil {
		return err
	}
	if offered, _ := client.Extension("STARTTLS"); offered {
		err = client.StartTLS(secure)
	}
	if err == nil && settings.Username != "" { // PlainAuth sends no password in the clear
		err = client.Auth(smtp.PlainAuth("", settings.Username, string(settings.Password), host))
	}
	addresses, _ := mail.ParseAddressList(strings.Join(append([]string{settings.From}, settings.To...), ",")) // they have been checked
	if err = cmp.Or(err, client.Mail(addresses[0].Address)); err != nil {
		return err
	}
	var to []string
	for _, address := range addresses[1:] {
		err, to = cmp.Or(err, client.Rcpt(address.Address)), append(to, address.String())
	}
	message, failed := client.Data()
	if err = cmp.Or(err, failed); err != nil {
		return err
	}
	fmt.Fprintf(message, "From: %s\nTo: %s\nSubject: %s\nDate: %s\nMessage-ID: <%s@belay.invalid>\n", addresses[0], strings.Join(to, ", "), mime.QEncoding.Encode("utf-8", e.Text), e.Time.Format(time.RFC1123Z), e.ID)
	fmt.Fprint(message, "MIME-Version: 1.0\nContent-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: quoted-printable\n\n")
	text := quotedprintable.NewWriter(message)
	fmt.Fprintln(text, e.describe())
	defer client.Quit()
	return cmp.Or(text.Close(), message.Close())
}
