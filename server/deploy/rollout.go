package deploy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/docker/docker/client"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/server/deploy/internal/notify"
)

// rollout is one change to a deployment, with its own copy of the record.
type rollout struct {
	*Server
	d *deployment
	e *environment
	record
	phases chan<- phase
	mask   mask.Secrets
}

// enter journals a phase, with whatever else has changed in the record.
func (r *rollout) enter(p phase) error {
	r.Change.Phase = p
	select {
	case r.phases <- p:
	default:
	}
	return r.write(r.d, r.record)
}

func (r *rollout) claimNameAndPorts(next *release) error {
	if err := r.e.checkName(r.life, &r.record); err != nil {
		return err
	}
	return r.reservePorts(next)
}

// deploy takes a request to its commit, or rolls it back.
func (r *rollout) deploy(req *deployapi.Request, refresh bool) (changed bool, err error) {
	next := *r.Change.Next
	r.mask = r.e.maskOf(req)
	same := r.Current != nil && r.Current.Fingerprint == next.Fingerprint
	if same {
		state, _ := r.e.state(r.life, r.Current.Container)
		same = state == running
	}
	if slices.Contains(r.Keys, r.Change.Key) || same && !refresh {
		return false, r.leaveAsItIs()
	}
	if err := r.claimNameAndPorts(&next); err != nil {
		r.Change = change{}
		return false, err
	}
	err = r.enter(pulling)
	if err == nil {
		next.ImageID, err = r.e.pull(r.d.attempt, req, r.mask)
	}
	if err == nil && same && next.ImageID == r.Current.ImageID {
		return false, r.leaveAsItIs()
	}
	if err == nil {
		err = r.enter(starting)
	}
	if err == nil {
		err = r.e.start(r.life, &r.record, &next, req)
	}
	if r.Change.Next = &next; err == nil {
		err = r.enter(checking)
	}
	if err == nil {
		err = r.e.check(r.d.attempt, &next, time.Duration(r.config.Rollout.Settle))
	}
	if r.d.attempt.Err() != nil {
		err = context.Cause(r.d.attempt)
	}
	var drain func(context.Context)
	if err == nil {
		drain, err = r.commit()
	}
	if err != nil {
		return true, r.fail(err)
	}
	_ = r.enter(draining) // the record says enough for a restart
	drain(r.life)
	if err := r.settle(); r.life.Err() != nil {
		return true, err
	}
	return true, nil // it serves, and the rest is tried again
}

// leaveAsItIs ends a change that has nothing to do, but for any traffic that a restart could not take up.
func (r *rollout) leaveAsItIs() error {
	r.remember()
	r.Change = change{}
	if err := r.write(r.d, r.record); err != nil {
		return err
	}
	return r.portError(r.proxy.Mend(r.ID))
}

func (r *rollout) remember() {
	if key := r.Change.Key; key != "" && !slices.Contains(r.Keys, key) {
		r.Keys = append(slices.Clone(r.Keys[max(0, len(r.Keys)+1-keptKeys):]), key)
	}
}

// commit makes the new release the current one: in the journal, and then in the proxy.
func (r *rollout) commit() (drain func(context.Context), err error) {
	before, next := r.record, r.Change.Next
	r.Outcome = deployapi.Outcome{Strategy: "rolling", HealthCheckPassed: next.Request.HealthCheck != nil}
	if old := r.Current; old != nil {
		if r.Previous, r.Outcome.UpdateType = old.Request.Tag, "config_change"; old.Request.Reference() != next.Request.Reference() || old.ImageID != next.ImageID {
			r.Outcome.UpdateType = "version_upgrade"
		}
	}
	r.Current, r.Change.Next, r.Change.Old, r.Updated = next, nil, r.Current, now()
	r.remember()
	if err = r.enter(switching); err == nil {
		drain, err = r.proxy.Switch(r.ID, r.e.service(next))
	}
	if err != nil {
		r.record = before
	}
	return drain, err
}

// fail rolls back, and returns what the caller is to be told.
func (r *rollout) fail(cause error) error {
	if r.life.Err() != nil {
		return cause
	}
	next := r.Change.Next
	details := deployapi.Failure{Name: r.Name, AttemptedVersion: next.Request.Tag, Reason: r.mask.String(cause.Error())}
	if r.Change.Failure = details.Reason; next.Container != "" {
		details.Logs = r.e.lastOutput(r.life, next.Container, r.mask)
	}
	_ = r.settle() // the old release has the traffic, and the rest is tried again
	if refused, ok := errors.AsType[*deployapi.Error](cause); ok {
		return refused
	} else if client.IsErrConnectionFailed(cause) {
		return r.e.unreachable(cause)
	}
	message := "Container failed to start"
	if unhealthy, ok := errors.AsType[*unhealthyError](cause); ok {
		message, details.HealthCheck = "Container health check failed", &unhealthy.FailedCheck
	} else if errors.Is(cause, errExited) {
		message = "Container exited after it was started"
	}
	if r.Current == nil {
		return refusal(http.StatusInternalServerError, deployapi.CodeFailed, message, details)
	}
	serving := r.view(r.life, r.e, &r.record)
	details.Rollback = deployapi.Rollback{Performed: true, CurrentVersion: serving.Version, ContainerID: serving.Container.ID, Status: serving.Status}
	refused := refusal(http.StatusInternalServerError, deployapi.CodeFailed, message+", rolled back to previous version", details)
	refused.CurrentState = &deployapi.State{Version: serving.Version, Status: serving.Status, HTTPSURL: serving.HTTPSURL}
	return refused
}

func (r *rollout) delete() error {
	if r.Current == nil { // it went while this request waited
		r.Change = change{}
		return nil
	}
	if err := r.enter(deleting); err != nil {
		r.Change = change{}
		return err
	}
	return r.e.explain(r.settle())
}

// resume goes on with a change that an earlier server left.
func (r *rollout) resume() error {
	// Traefik may still be sending to the old release.
	if old := r.Change.Old; old != nil && old.Request.Routing != nil && r.config.Traefik != nil && (r.Change.Phase == switching || r.Change.Phase == draining) {
		_ = ctxio.Sleep(r.life, time.Duration(r.config.Rollout.Drain))
	}
	return r.settle()
}

// settle takes a change to its end: forward if it has been committed, and otherwise back. It can be called again after an error.
func (r *rollout) settle() (err error) {
	event := notify.Event{ID: r.Change.ID, User: r.Change.User, Environment: r.e.Name, Name: r.Name}
	subject, ended := cmp.Or(r.Change.Next, r.Current), r.record
	patience := time.Duration(r.config.Rollout.Stop)
	switch {
	case r.Change.Phase == deleting:
		event.Type, event.Status, event.Text, ended.Current = notify.Removed, "removed", "Container %s was removed from %s", nil
		err = r.takeDown(patience)
	case r.Change.Next != nil:
		r.Change.Failure = cmp.Or(r.Change.Failure, "the server stopped before the new container had taken over")
		event.Type, event.Status, event.Text, event.Error = notify.Failed, "failed", "Container %s could not be deployed to %s", r.Change.Failure
		if ended.Outcome.RollbackTriggered = true; r.Current != nil {
			event.Status, event.PreviousVersion = "rolled_back", r.Current.Request.Tag
		}
		if err = r.enter(rollingBack); err == nil {
			err = r.e.removeContainers(r.life, r.ID, cmp.Or(r.Current, new(release)).Container, 0)
		}
	default:
		event.Type, event.Status, event.Text = notify.Succeeded, running, "Container %s deployed successfully to %s"
		event.URL, event.PreviousVersion = r.url(r.e, r.Current), r.Previous
		err = r.finish(patience)
		ended.Outcome.OldContainerRemoved, ended.Outcome.Seconds = r.Change.Old != nil, int(time.Since(r.Change.Began).Round(time.Second).Seconds())
	}
	if err != nil {
		return err
	}
	r.tidy(ended.Current)
	event.Text = fmt.Sprintf(event.Text, r.Name, r.e.Name)
	event.Image, event.ImageID, event.Version = subject.Request.Reference(), subject.ImageID, subject.Request.Tag
	r.notifier.Publish(event)
	ended.Change = change{}
	if err := r.write(r.d, ended); err != nil {
		return err
	}
	r.record = ended
	return nil
}

func (r *rollout) finish(patience time.Duration) (err error) {
	if r.Change.Old != nil {
		if err = r.enter(removing); err == nil {
			err = r.e.removeContainers(r.life, r.ID, r.Current.Container, patience)
		}
	}
	if err == nil {
		err = r.enter(renaming)
	}
	if err == nil {
		err = r.e.rename(r.life, r.Current.Container, r.Name)
	}
	return err
}

func (r *rollout) takeDown(patience time.Duration) error {
	drain, err := r.proxy.Switch(r.ID, nil)
	if err != nil {
		return err
	}
	drain(r.life)
	return r.e.removeContainers(r.life, r.ID, "", patience)
}

// tidy removes the uploaded images that only this change needed, and the environment's network if nothing else is left.
func (r *rollout) tidy(kept *release) {
	for _, gone := range []*release{r.Change.Old, r.Change.Next, r.Current} {
		if gone != nil && gone.Request.Image == uploadedImage && (kept == nil || kept.Request.Reference() != gone.Request.Reference()) {
			r.e.removeImage(r.life, gone.Request.Reference())
		}
	}
	if kept == nil {
		r.e.removeNetwork(r.life)
	}
}
