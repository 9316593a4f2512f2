package notify

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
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
