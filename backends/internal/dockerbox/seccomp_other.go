//go:build !linux

package dockerbox

// currentProfile has none to offer: the package that defines it builds only for Linux.
func currentProfile() (string, error) { return "", nil }
