// Package procs finds and signals a sandbox's processes through its /proc.
//
// To end a command with all that it started, they must be told apart from what
// earlier commands left running. Sessions, process groups and the environment
// are all shed by ordinary daemons. So each command gets a [Tag], held as its
// soft RLIMIT_LOCKS: the kernel has not enforced that limit since Linux 2.4,
// hands it down through fork and exec, and shows it to any reader of /proc.
// It is no security boundary; destroying the sandbox is.
package procs

import "math/rand/v2"

// Tag marks the processes of one command.
type Tag uint64

// NewTag returns a random tag that any shell's ulimit can parse.
func NewTag() Tag { return Tag(1<<30 + rand.Uint64N(1<<30)) }
