package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"go.yaml.in/yaml/v4"

	"github.com/belay-run/belay/internal/jsonvalue"
)

// Number is a positive whole number, which may be in quotes.
type Number int

// UnmarshalYAML implements yaml.Unmarshaler.
func (n *Number) UnmarshalYAML(node *yaml.Node) error {
	value, ok := jsonvalue.Whole(strings.TrimSpace(node.Value))
	if !ok || value < 1 {
		return fmt.Errorf("%q is not a positive whole number", node.Value)
	}
	*n = Number(value)
	return nil
}

// Duration is written with a unit.
type Duration time.Duration

// UnmarshalYAML implements yaml.Unmarshaler.
func (d *Duration) UnmarshalYAML(node *yaml.Node) error {
	value, err := time.ParseDuration(strings.TrimSpace(node.Value))
	if *d = Duration(value); err != nil || value < 0 {
		return fmt.Errorf("%q is not a duration with a unit, such as 30s", node.Value)
	}
	return nil
}

// Secret is written as the name of a variable, and holds its value.
type Secret string

// UnmarshalYAML implements yaml.Unmarshaler.
func (s *Secret) UnmarshalYAML(node *yaml.Node) error {
	if *s = Secret(os.Getenv(node.Value)); *s != "" {
		return nil
	}
	// What is written there may be the secret itself.
	return errors.New("this takes the name of a variable that holds the secret, and no variable of this name is set")
}

// Path is written relative to the file.
type Path string

func (p *Path) anchor(dir string) {
	if *p != "" && !filepath.IsAbs(string(*p)) {
		*p = Path(filepath.Join(dir, string(*p)))
	}
}
