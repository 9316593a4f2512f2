// Package renames lets processes rename the directories of their image where
// overlayfs would refuse to, which is in a user namespace.
//
// A seccomp filter reports each rename before the kernel looks at it. If that
// is about to fail with EXDEV, the directory is first copied to the overlay's
// upper directory. Then the call goes on, and the kernel checks it and carries
// it out as always. So nothing here allows or denies anything.
package renames
