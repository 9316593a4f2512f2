// Package bridge gives containers their networks, and leaves the host's as it is.
//
// Each network is a Linux bridge in a network namespace of its own, so networks are
// isolated by construction, and none of it takes the machine's root. The way out of
// one, and the way in through a published port, is this process's own sockets.
package bridge
