package compose

import (
	"fmt"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"
)

// ignoredKeys lists the keys of a service that have no effect in any lab.
func ignoredKeys(s *types.ServiceConfig) []string {
	var keys []string
	note := func(key string, set bool) {
		if set {
			keys = append(keys, key)
		}
	}
	note("credential_spec", s.CredentialSpec != nil)
	note("develop", s.Develop != nil)
	note("logging", s.Logging != nil)
	note("post_start.privileged", slices.ContainsFunc(s.PostStart, func(h types.ServiceHook) bool { return h.Privileged }))

	// A lab is killed, and never asked to stop.
	note("pre_stop", len(s.PreStop) > 0)
	note("stop_grace_period", s.StopGracePeriod != nil)
	note("stop_signal", s.StopSignal != "")

	// What can be built is built, and when an image was last pulled is not known.
	policy, _, _ := s.GetPullPolicy() // a period that cannot be read has no effect either
	builtAnyway := s.Build != nil && policy != types.PullPolicyBuild && policy != types.PullPolicyNever
	note("pull_policy", s.PullPolicy != "" && (builtAnyway || policy == types.PullPolicyRefresh || policy == ""))

	// These are for a swarm.
	if d := s.Deploy; d != nil {
		note("deploy.endpoint_mode", d.EndpointMode != "")
		note("deploy.labels", len(d.Labels) > 0)
		note("deploy.mode", d.Mode != "" && d.Mode != "replicated")
		note("deploy.placement", len(d.Placement.Constraints)+len(d.Placement.Preferences) > 0 || d.Placement.MaxReplicas > 0)
		note("deploy.rollback_config", d.RollbackConfig != nil)
		note("deploy.update_config", d.UpdateConfig != nil)
		if policy := d.RestartPolicy; policy != nil {
			note("deploy.restart_policy.delay", policy.Delay != nil)
			note("deploy.restart_policy.window", policy.Window != nil)
		}
		if reserved := d.Resources.Reservations; reserved != nil {
			note("deploy.resources.reservations.cpus", reserved.NanoCPUs != 0)
			note("deploy.resources.reservations.generic_resources", len(reserved.GenericResources) > 0)
		}
	}
	slices.Sort(keys)
	return keys
}

func (b *Backend) warnOfIgnoredKeys(project *types.Project) {
	for _, name := range project.ServiceNames() {
		service := project.Services[name]
		if keys := ignoredKeys(&service); len(keys) > 0 {
			b.daemon.Warn(fmt.Sprintf("service %s: a lab ignores %s", name, strings.Join(keys, ", ")))
		}
	}
}
