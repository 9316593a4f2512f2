package deployapi

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

// The headers beside Authorization.
const (
	UserHeader = "X-User-DN"
	// KeyHeader makes a request that has succeeded once change nothing ever after.
	KeyHeader = "Idempotency-Key"
	// PhaseHeader comes with each 102 response to a request that has "Prefer: progress".
	PhaseHeader = "Deployment-Phase"
)

// Deployment is a container that the server manages, through all its versions.
type Deployment struct {
	ID              string    `json:"id"`
	EnvironmentID   string    `json:"environment_id"`
	Name            string    `json:"name"`
	Image           string    `json:"image"`
	Status          string    `json:"status"`
	Version         string    `json:"version"`
	PreviousVersion string    `json:"previous_version,omitempty"`
	CreatedAt       time.Time `json:"created_at"`
	UpdatedAt       time.Time `json:"updated_at"`
	Outcome         Outcome   `json:"deployment"`
	// Phase is set while it is being changed.
	Phase    string `json:"phase,omitempty"`
	HTTPSURL string `json:"https_url,omitempty"`
	// URL is HTTPSURL, or else that of its host port.
	URL       string    `json:"url,omitempty"`
	Container Container `json:"container_details"`
	Links     Links     `json:"_links"`
}

// Outcome says how the last change went. It is a stored format.
type Outcome struct {
	Strategy          string `json:"strategy"`
	HealthCheckPassed bool   `json:"health_check_passed"`
	RollbackTriggered bool   `json:"rollback_triggered"`
	Seconds           int    `json:"deployment_time_seconds"`
	// UpdateType is version_upgrade or config_change; or none, for a request that changed nothing.
	UpdateType          string `json:"update_type,omitempty"`
	OldContainerRemoved bool   `json:"old_container_removed,omitempty"`
}

// Container is the one that serves now.
type Container struct {
	ID        string    `json:"id"`
	State     string    `json:"state"`
	StartedAt time.Time `json:"started_at,omitzero"`
	// Ports maps a port such as 8080/tcp to the host's.
	Ports map[string]string `json:"ports"`
}

// Links are a deployment's.
type Links struct {
	Self      string `json:"self"`
	Logs      string `json:"logs"`
	Portainer string `json:"portainer,omitempty"`
}

// Deployments is a list.
type Deployments struct {
	Containers []*Deployment `json:"containers"`
}

// Environments lists those that the caller may use.
type Environments struct {
	Environments []Environment `json:"environments"`
}

// Environment names one.
type Environment struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

// Uploaded names an image that was sent to an environment, as a Request would.
type Uploaded struct {
	Image string `json:"image"`
	Tag   string `json:"tag"`
}

// Error is the body of every failure.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"error"`
	Message string `json:"message"`
	// Details is text, or by Code a list of Problem, a PortConflict, a BadImage or a Failure.
	Details      json.RawMessage `json:"details,omitempty"`
	CurrentState *State          `json:"current_state,omitempty"`
}

// The codes of errors.
const (
	CodeValidation   = "validation_error"
	CodePortConflict = "port_conflict"
	CodeUnauthorized = "unauthorized"
	CodeForbidden    = "forbidden"
	CodeNotFound     = "not_found"
	CodeConflict     = "conflict"
	CodeBadImage     = "invalid_image"
	CodeFailed       = "deployment_failed"
	CodeInternal     = "internal_error"
	CodeUnavailable  = "unavailable"
)

// PortConflict names the container only if it is the environment's to see.
type PortConflict struct {
	Port        int    `json:"requested_port"`
	Container   string `json:"conflicting_container,omitempty"`
	ContainerID string `json:"conflicting_container_id,omitempty"`
}

// BadImage is one that could not be pulled.
type BadImage struct {
	Image    string `json:"image"`
	Error    string `json:"error"`
	Registry string `json:"registry"`
}

// Failure is a new container that did not take over.
type Failure struct {
	Name             string `json:"container_name"`
	AttemptedVersion string `json:"attempted_version"`
	Reason           string `json:"reason"`
	// Logs is the end of its output.
	Logs        string       `json:"logs,omitempty"`
	HealthCheck *FailedCheck `json:"health_check,omitempty"`
	Rollback    Rollback     `json:"rollback"`
}

// FailedCheck is a health check that never passed.
type FailedCheck struct {
	Endpoint       string `json:"endpoint"`
	Port           int    `json:"port"`
	FailedAttempts int    `json:"failed_attempts"`
	LastError      string `json:"last_error"`
	ErrorCode      string `json:"error_code"`
}

// Rollback is not performed where there was no earlier version.
type Rollback struct {
	Performed      bool   `json:"performed"`
	CurrentVersion string `json:"current_version,omitempty"`
	ContainerID    string `json:"container_id,omitempty"`
	Status         string `json:"status,omitempty"`
}

// State is what serves after a failure.
type State struct {
	Version  string `json:"version"`
	Status   string `json:"status"`
	HTTPSURL string `json:"https_url,omitempty"`
}

// Explain returns the details as a line, and the container's last output if there is any.
func (e *Error) Explain() (cause, logs string) {
	var list []Problem
	var fields struct {
		PortConflict
		BadImage
		Failure
	}
	if json.Unmarshal(e.Details, &list) == nil {
		var texts []string
		for _, p := range list {
			texts = append(texts, p.Error())
		}
		return strings.Join(texts, "; "), ""
	}
	if json.Unmarshal(e.Details, &cause) == nil || json.Unmarshal(e.Details, &fields) != nil {
		return cause, ""
	}
	if e.Code == CodePortConflict {
		return fmt.Sprintf("port %d is held by %s; choose another", fields.Port, cmp.Or(fields.Container, "something else on the host")), ""
	}
	return cmp.Or(fields.Reason, fields.Error), fields.Logs
}

func (e *Error) Error() string {
	if cause, _ := e.Explain(); cause != "" {
		return e.Message + ": " + cause
	}
	return e.Message
}
