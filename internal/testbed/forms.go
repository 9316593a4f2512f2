package testbed

import (
	"path"
	"slices"
	"testing"
)

// A test may have a short form, which go test -short runs, and a long one. make test runs the short
// forms, and make test-all the long ones.

// Sized returns the amount of work for the form that is being run.
func Sized[T any](short, long T) T {
	if testing.Short() {
		return short
	}
	return long
}

// LongOnly leaves a test out of the short form.
func LongOnly(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("this is left out under -short; make test-all runs it")
	}
}

// ShortFormIs leaves a subtest out of the short form, unless it has one of the names.
func ShortFormIs(t testing.TB, names ...string) {
	t.Helper()
	parent, name := path.Split(t.Name())
	if parent != "" && !slices.Contains(names, name) {
		LongOnly(t)
	}
}
