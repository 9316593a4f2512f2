// Package host is what this Linux machine gives a sandbox or a container alike:
// unpacked layers, an overlay of them, IDs, cgroups and a seccomp filter.
package host
