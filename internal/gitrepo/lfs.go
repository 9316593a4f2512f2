package gitrepo

import (
	"context"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// maxPointerBytes is Git LFS's limit on the text that stands for a file in a commit.
const maxPointerBytes = 1024

var pointerID = regexp.MustCompile(`(?m)^oid sha256:([0-9a-f]{64})$`)

// lfsFilter uses git-lfs if the sandbox has it. Otherwise git still works, and takes a changed file as it is.
func lfsFilter(action string) string {
	return "if command -v git-lfs >/dev/null; then git-lfs " + action + " -- %f; else cat; fi"
}

// lfsPath returns where an object is, below a repository's directory for LFS.
func lfsPath(id string) string { return path.Join("objects", id[:2], id[2:4], id) }

// lfsDir returns the checkout's directory for LFS.
func (c *Checkout) lfsDir() string {
	dir := c.config.get("lfs.storage")
	if dir == "" {
		dir = "lfs"
	}
	if filepath.IsAbs(dir) {
		return dir
	}
	return filepath.Join(c.commonDir, dir)
}

// planFilters adds the LFS objects of the files in the index and in HEAD, and returns the settings that they need.
// Any other filter is a program of the host's, and stays there.
func (p *packer) planFilters(ctx context.Context, plan *gitDirPlan) (config, error) {
	paths := make([]string, len(p.index))
	for i, e := range p.index {
		paths[i] = e.path
	}
	filters, err := p.attributes(ctx, paths, "filter")
	if err != nil {
		return nil, err
	}
	var blobs []string
	others := map[string]bool{}
	for _, e := range p.index {
		if p.mayLack(e) {
			continue
		}
		for _, name := range filters[e.path] {
			if name == "lfs" {
				blobs = append(blobs, e.id)
				if !strings.Contains(e.path, "\n") && !p.config.isPartial() {
					blobs = append(blobs, "HEAD:"+e.path)
				}
			} else if p.config.get("filter."+name+".clean")+p.config.get("filter."+name+".process") != "" {
				others[name] = true
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(others)) {
		p.Warn("the git filter %s stays on this machine: the sandbox gets its files as they are in %s, "+
			"and a commit made there stores them unfiltered", name, p.Root)
	}
	if len(blobs) == 0 {
		return nil, nil
	}
	ids, err := lfsObjects(ctx, p.git, blobs)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		source := filepath.Join(p.lfsDir(), lfsPath(id))
		if _, err := os.Stat(source); err == nil { // else it was never downloaded
			plan.copies[path.Join("lfs", lfsPath(id))] = source
		}
	}
	return config{}.set("filter.lfs.clean", lfsFilter("clean")).set("filter.lfs.smudge", lfsFilter("smudge")), nil
}

// lfsObjects returns the IDs that some blobs point to. It passes over those that are missing, or are no pointers.
func lfsObjects(ctx context.Context, g git, blobs []string) ([]string, error) {
	sizes, err := g.feed(ctx, terminated(blobs, "\n"), "cat-file", "--batch-check=%(objectname) %(objectsize)")
	if err != nil {
		return nil, err
	}
	var small []string
	for line := range strings.SplitSeq(sizes, "\n") {
		id, rest, _ := strings.Cut(line, " ")
		size, err := strconv.Atoi(rest)
		if err == nil && size <= maxPointerBytes {
			small = append(small, id)
		}
	}
	pointers, err := g.feed(ctx, terminated(small, "\n"), "cat-file", "--batch")
	if err != nil {
		return nil, err
	}
	var ids []string
	for _, match := range pointerID.FindAllStringSubmatch(pointers, -1) {
		ids = append(ids, match[1])
	}
	return ids, nil
}
