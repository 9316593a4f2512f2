//go:build slow

package integ

import "testing"

func TestSlowMCPWritesAsTheSandboxsUserOnDocker(t *testing.T) {
	t.Parallel()
	checkMCPWrites(newUser(t, "docker"), "docker")
}
