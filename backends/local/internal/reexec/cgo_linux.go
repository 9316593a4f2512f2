//go:build cgo

package reexec

import _ "github.com/opencontainers/runc/libcontainer/nsenter" // enters namespaces before the Go runtime starts

// Enabled is whether this build can start sandboxes.
const Enabled = true
