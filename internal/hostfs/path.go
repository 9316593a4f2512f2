package hostfs

import "path/filepath"

// Beside resolves a path that is written in file.
func Beside(file, p string) string {
	if filepath.IsAbs(p) {
		return filepath.Clean(p)
	}
	return filepath.Join(filepath.Dir(file), p)
}
