// Package keeper runs containers in a process of their own, the keeper, so that
// they outlive whoever asked for them, and their exits are never missed.
//
// The keeper is the calling program, run again: this package takes over while it
// initialises. It exits once nothing is running and nobody is connected.
//
// Each call has a connection. The client sends a request and then any input, raw.
// The keeper sends frames, of which the last has the result.
package keeper
