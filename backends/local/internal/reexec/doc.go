// Package reexec takes over the copies of this program that libcontainer starts.
//
// It is a package of its own, with few imports, so that it is initialised before
// the program's heavier packages and the copies need not wait for those.
package reexec
