package deploy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/server/deploy/internal/notify"
)

// admit finds out who calls, and then whether the environment exists, and then whether it is theirs.
func (s *Server) admit(c *call) (err error) {
	if c.owner, _ = c.Context().Value(ownerKey{}).(bool); c.owner {
		c.user = "owner"
	} else if err = errors.New("the server's config has no auth section"); s.tokens != nil {
		c.user, err = s.tokens.User(c.Request.Header.Get("Authorization"), c.Request.Header.Get(deployapi.UserHeader))
	}
	if err != nil {
		return refusal(http.StatusUnauthorized, deployapi.CodeUnauthorized, "Authentication failed", err.Error())
	}
	ref := c.PathValue("environment")
	if ref == "" {
		return nil
	}
	if c.environment = s.environments[strings.ToLower(ref)]; c.environment == nil && s.config.Environments[ref] != nil {
		c.environment = s.environments[s.config.Environments[ref].ID]
	}
	if c.environment == nil {
		return notFound("Environment", "No environment with ID %s", ref)
	}
	if allowed, err := s.allows(c, c.environment); allowed || err != nil {
		return err
	}
	denial := fmt.Sprintf("User '%s' is not owner or team member of environment '%s'", c.user, c.environment.Name)
	s.notifier.Publish(notify.Event{ID: uuid.NewString(), Type: notify.Denied, Text: denial, User: c.user, Environment: c.environment.Name})
	return refusal(http.StatusForbidden, deployapi.CodeForbidden, "User does not have access to this environment", denial)
}

func (s *Server) allows(c *call, e *environment) (bool, error) {
	if c.owner {
		return true, nil
	}
	allowed, err := s.teams.Has(c.Context(), e.Environment, c.user)
	if err != nil {
		return false, unavailable("the LDAP directory", err)
	}
	return allowed, nil
}

func (s *Server) listEnvironments(c *call) error {
	list := deployapi.Environments{Environments: []deployapi.Environment{}}
	for _, e := range s.environments {
		if allowed, err := s.allows(c, e); err != nil {
			return err
		} else if allowed {
			list.Environments = append(list.Environments, deployapi.Environment{ID: e.ID, Name: e.Name})
		}
	}
	slices.SortFunc(list.Environments, func(a, b deployapi.Environment) int { return cmp.Compare(a.Name, b.Name) })
	return reply(c, http.StatusOK, &list)
}
