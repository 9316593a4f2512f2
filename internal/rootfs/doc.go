// Package rootfs reads and writes a sandbox's files from outside it, on Linux.
//
// The tree is hostile and may change at any moment. So every step goes through
// a directory descriptor, and a symbolic link is either not followed at all or
// resolved by the kernel inside the root. No path of the host is ever reached.
package rootfs
