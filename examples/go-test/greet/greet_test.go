package main

import "testing"

func TestGreeting(t *testing.T) {
	if got := greeting([]string{"left", "right"}); got != "Belay on, left and right" {
		t.Errorf("got %q", got)
	}
}
