// Package tasks is the lifecycle.Runtime of this Linux machine. It is the parent of
// every container's processes, so it runs in a process of its own: see package keeper.
package tasks
