// Package examples has the workflows that belay init starts from.
package examples

import "embed"

// Templates has each as NAME/belay.yaml.
//
//go:embed hello/belay.yaml fix-tests/belay.yaml best-of-three/belay.yaml approval/belay.yaml
var Templates embed.FS
