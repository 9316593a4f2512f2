package dockerbox

import (
	"encoding/json"

	"github.com/moby/profiles/seccomp"
)

// currentProfile returns Docker's default seccomp profile, which the local backend also uses.
func currentProfile() (string, error) {
	profile, err := json.Marshal(seccomp.DefaultProfile())
	return string(profile), err
}
