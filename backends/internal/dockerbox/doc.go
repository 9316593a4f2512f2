// Package dockerbox drives one running Docker container as a sandbox.Machine,
// for the docker and compose backends.
//
// It reaches the container's files in one of two ways. With belay-init for the
// daemon's architecture, a sidecar container shares the sandbox's PID namespace
// and scans its files by their inodes and times. Without, the archive API has to
// read every file at each snapshot, since ContainerDiff misses volumes, and edits
// that keep a file's size and time.
package dockerbox
