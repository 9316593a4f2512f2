package engine

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/workflow"
)

// DeployServer is where deploy steps go: a server of package server/deploy.
type DeployServer struct {
	Client *http.Client
	// Token may be empty. Environment is for the steps that name none.
	URL, Token, Environment string
}

// deployOutput is a deploy step's.
type deployOutput struct {
	URL     string            `json:"url"`
	ID      string            `json:"id"`
	Version string            `json:"version"`
	Ports   map[string]string `json:"ports"`
}

func (b *branch) runDeploy(ctx context.Context, id string, step *workflow.Step) error {
	began := time.Now()
	if b.committed(step.Sandbox) == "" {
		if _, err := b.sandbox(ctx, step.Sandbox); err != nil {
			return fmt.Errorf("step %s: %w", id, err)
		}
	}
	b.files = with(b.files, step.Sandbox, b.committed(step.Sandbox))
	if _, err := b.begin(ctx, &stepStarted{Step: id, Kind: KindDeploy, Sandbox: step.Sandbox, Service: step.Service}); err != nil {
		return err
	}
	ended := b.ending(id, Succeeded)
	output, err := b.deploy(ctx, id, step)
	if err == nil {
		ended.Output, err = jsonvalue.Marshal(output)
	}
	refused, _ := errors.AsType[*deployapi.Error](err)
	switch _, mistaken := errors.AsType[*workflow.Error](err); {
	case err == nil:
		return b.endWith(ctx, ended, began, output.URL)
	case refused != nil && refused.Code == deployapi.CodeFailed:
		_, logs := refused.Explain()
		b.emit(Event{Kind: EventOutput, Step: id, Concurrent: b.concurrent, Output: container.IOChunk{Stream: container.Stderr, Data: []byte(b.mask.String(logs))}})
		err = &rejection{err, b.mask.String(logs)}
	case !mistaken && (refused == nil || refused.Status >= http.StatusInternalServerError):
		return fmt.Errorf("step %s: %w", id, err)
	}
	ended.Status, ended.Error = Failed, err.Error()
	if err := b.end(ctx, ended, began); err != nil {
		return err
	}
	return stepError(id, err)
}

func (b *branch) deploy(ctx context.Context, id string, step *workflow.Step) (*deployOutput, error) {
	req, environment, err := b.deployRequest(step.Deploy)
	if err != nil || b.attached.Simulated {
		return new(deployOutput), err
	}
	if b.DeployServer == nil {
		return nil, invalid("this engine has no deployment server")
	}
	// The same files make the same image at every try.
	history := v1.History{CreatedBy: "belay deploy " + b.run.ID + " " + id, Created: v1.Time{Time: b.run.Started}}
	img, blobs, err := b.imageOf(ctx, b.run, b.attached.Backend, place{ref: b.files[step.Sandbox], sandbox: step.Sandbox, service: step.Service}, history, step.Deploy.Command)
	if err != nil {
		return nil, err
	}
	server, err := b.DeployServer(ctx)
	if err != nil {
		return nil, err
	}
	client := deployapi.Client{HTTP: server.Client, URL: server.URL, Token: server.Token, Environment: cmp.Or(environment, server.Environment)}
	b.busy("%s: sending the image", id)
	uploaded, err := client.Upload(ctx, func(w io.Writer) error { return image.Save(ctx, blobs, w, image.Tagged{Image: img}) })
	if err != nil {
		return nil, err
	}
	req.Image, req.Tag = uploaded.Image, uploaded.Tag
	d, err := client.Deploy(ctx, req, deployapi.DeployOptions{Key: b.idempotencyKey(id), Progress: func(phase string) { b.busy("%s: %s", id, phase) }})
	if errors.Is(context.Cause(ctx), ErrCancelled) {
		// After any other stop it is left to end, for a resume to find.
		aborting, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
		defer cancel()
		if err := client.Abort(aborting, req.Name); err != nil {
			b.warn("%s may have been deployed all the same: %v", req.Name, err)
		}
	}
	if err != nil {
		return nil, err
	}
	return &deployOutput{URL: d.URL, ID: d.ID, Version: req.Tag, Ports: d.Container.Ports}, nil
}

func (b *branch) deployRequest(d *workflow.Deploy) (req *deployapi.Request, environment string, err error) {
	req = new(deployapi.Request)
	if err := json.Unmarshal(d.Settings, req); err != nil {
		return nil, "", err
	}
	templates := map[string]*workflow.Template{"name": d.Name, "environment": d.Environment, "hostname": d.Hostname}
	maps.DeleteFunc(templates, func(_ string, t *workflow.Template) bool { return t == nil })
	texts, err := render(b.scope, templates)
	if err != nil {
		return nil, "", err
	}
	if req.Name = texts["name"]; req.Routing != nil {
		req.Routing.Hostname = texts["hostname"]
	}
	req.EnvVars, err = render(b.scope, d.Env)
	for _, name := range slices.Sorted(maps.Keys(req.EnvVars)) {
		if value := req.EnvVars[name]; b.mask.String(value) != value {
			req.SecretVars = append(req.SecretVars, name)
		}
	}
	return req, texts["environment"], err
}
