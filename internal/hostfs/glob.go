package hostfs

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Glob returns, sorted, the paths that a pattern matches below dir. As in a shell, a wildcard does not match
// a leading dot. A name of "**" stands for any number of directories, other than links and node_modules.
func Glob(dir, pattern string) []string {
	found := glob(dir, strings.Split(filepath.Clean(pattern), "/"))
	slices.Sort(found)
	return slices.Compact(found)
}

func glob(at string, names []string) (found []string) {
	if len(names) == 0 {
		if _, err := os.Stat(at); err != nil {
			return nil
		}
		return []string{at}
	}
	name, rest := names[0], names[1:]
	if !strings.ContainsAny(name, `*?[\`) {
		return glob(filepath.Join(at, name), rest)
	}
	if name == "**" {
		found = glob(at, rest)
	}
	entries, _ := os.ReadDir(at) // what is not a directory has no matches below it
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") && !strings.HasPrefix(name, ".") {
			continue
		}
		child := filepath.Join(at, entry.Name())
		if name == "**" {
			if entry.IsDir() && entry.Name() != "node_modules" {
				found = append(found, glob(child, names)...)
			}
			continue
		}
		if matches, _ := filepath.Match(name, entry.Name()); matches { // a bad pattern matches nothing
			found = append(found, glob(child, rest)...)
		}
	}
	return found
}
