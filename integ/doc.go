// Package integ tests the built programs from outside, as their users run them.
package integ
