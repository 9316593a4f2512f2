package gitrepo

import (
	"context"
	"fmt"
	"strconv"
	"strings"
)

// tracked lists the checkout's index. The entries have no times or sizes.
func (c *Checkout) tracked(ctx context.Context) ([]indexEntry, error) {
	out, err := c.git.output(ctx, "ls-files", "--stage", "-v", "-z")
	if err != nil {
		return nil, err
	}
	var entries []indexEntry
	for _, line := range records(out) {
		head, p, _ := strings.Cut(line, "\t")
		fields := strings.Fields(head) // a tag, the mode, the ID and the stage
		if len(fields) != 4 {
			return nil, fmt.Errorf("git ls-files wrote %q, which belay cannot read", line)
		}
		mode, err := strconv.ParseUint(fields[1], 8, 32)
		if err != nil {
			return nil, err
		}
		stage, err := strconv.ParseUint(fields[3], 10, 2)
		if err != nil {
			return nil, err
		}
		entries = append(entries, indexEntry{
			path:            p,
			mode:            uint32(mode),
			id:              fields[2],
			stage:           uint16(stage),
			skipWorktree:    strings.EqualFold(fields[0], "S"),
			assumeUnchanged: fields[0] == strings.ToLower(fields[0]),
		})
	}
	return entries, nil
}

// status is how a working tree differs from its index.
type status struct {
	// changed has git's letter for each tracked file that differs. It is 'A' for one that is only meant to be added.
	changed map[string]byte
	// untracked lists the files that are not ignored. A path with a slash at its end is another repository.
	untracked []string
}

func (c *Checkout) status(ctx context.Context) (status, error) {
	out, err := c.git.output(ctx, "status", "--porcelain", "-z", "--no-renames", "--untracked-files=all",
		"--ignore-submodules=all")
	if err != nil {
		return status{}, err
	}
	s := status{changed: map[string]byte{}}
	for _, line := range records(out) {
		if len(line) < 4 {
			return status{}, fmt.Errorf("git status wrote %q, which belay cannot read", line)
		}
		switch letter, p := line[1], line[3:]; letter {
		case ' ':
		case '?':
			s.untracked = append(s.untracked, p)
		default:
			s.changed[p] = letter
		}
	}
	return s, nil
}

// attributes returns the values that some attributes have, for each of the paths that has any of them.
func (c *Checkout) attributes(ctx context.Context, paths []string, names ...string) (map[string][]string, error) {
	out, err := c.git.feed(ctx, terminated(paths, "\x00"), append([]string{"check-attr", "--stdin", "-z"}, names...)...)
	if err != nil {
		return nil, err
	}
	values := map[string][]string{}
	for fields := records(out); len(fields) >= 3; fields = fields[3:] {
		if p, value := fields[0], fields[2]; value != "unspecified" && value != "unset" {
			values[p] = append(values[p], value)
		}
	}
	return values, nil
}
