// Package answer has a mistake for a workflow to mend.
package answer

// Answer should be 42.
func Answer() int {
	return 40
}
