package daemon

import (
	"encoding/json"
	"maps"
	"strings"

	"github.com/docker/docker/api/types/container"
)

// object is JSON whose fields are not all known.
type object map[string]json.RawMessage

// extraFields has what a create request said that Docker's types would not say
// back: fields that they lack, and empty ones that they leave out.
type extraFields struct {
	Config object `json:"config,omitempty"`
	Host   object `json:"host_config,omitempty"`
}

func extraOf(body json.RawMessage, req *container.CreateRequest) (extra extraFields) {
	var parts struct{ HostConfig object }
	_, _ = json.Unmarshal(body, &extra.Config), json.Unmarshal(body, &parts) // it has been decoded once
	extra.Config = extra.Config.without(objectOf(req.Config)).without(object{"HostConfig": nil, "NetworkingConfig": nil})
	extra.Host = parts.HostConfig.without(objectOf(req.HostConfig))
	return extra
}

func objectOf[T container.Config | container.HostConfig](known *T) (o object) {
	data, _ := json.Marshal(known) // it was made from JSON
	_ = json.Unmarshal(data, &o)
	return o
}

// without matches names as package json does.
func (o object) without(other object) object {
	rest := maps.Clone(o)
	maps.DeleteFunc(rest, func(name string, _ json.RawMessage) bool {
		for theirs := range other {
			if strings.EqualFold(name, theirs) {
				return true
			}
		}
		return false
	})
	if len(rest) == 0 {
		return nil
	}
	return rest
}

// with adds the fields that o lacks.
func (o object) with(extra object) object {
	maps.Copy(o, extra.without(o))
	return o
}
