//go:build !cgo

package reexec

// Enabled is whether this build can start sandboxes.
const Enabled = false
