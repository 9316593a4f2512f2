package answer

import (
	"testing"

	"github.com/google/uuid"
)

func TestAnswer(t *testing.T) {
	if want := len(uuid.NewString()) + 6; Answer() != want {
		t.Fatalf("got %d, want %d", Answer(), want)
	}
}
