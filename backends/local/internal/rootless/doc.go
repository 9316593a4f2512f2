// Package rootless makes an ordinary user's process root of a user namespace.
//
// Only a process of one thread can enter such a namespace, so the program is run
// again in place, and enters it before the Go runtime starts. It keeps its process
// ID, its descriptors and its terminal.
package rootless
