package cli

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/docker/docker/api/types/filters"
	dockerimage "github.com/docker/docker/api/types/image"
	"github.com/docker/docker/client"
)

// smallImage stands in for the image host, if Docker has none that would do.
const smallImage = "debian:stable-slim"

// hostImage matches the image host in a template, with any comment on it.
var hostImage = regexp.MustCompile(`image: host\b( #.*)?`)

// fitToMachine replaces the image host in a template where the local backend,
// the only one that has it, does not work. It tells the user what it did.
func (a *app) fitToMachine(ctx context.Context, template []byte) []byte {
	if !hostImage.Match(template) {
		return template
	}
	notLocal := a.whyNotLocal(ctx)
	if notLocal == nil {
		return template
	}
	image := smallImage
	cause, _, _ := strings.Cut(notLocal.Error(), ";")
	cli, _, notDocker := dialDocker(ctx)
	if notDocker != nil {
		// This image suits whichever backend the user then mends.
		a.progress.warn("no backend works here yet; belay doctor says how to mend that")
	} else {
		defer cli.Close()
		how := "the first run downloads " + image
		if present := imageWithShell(ctx, cli); present != "" {
			image = present
			how = "Docker has " + image + " already"
		}
		a.progress.note("the workflow is for Docker, since %s; %s", cause, how)
	}
	return hostImage.ReplaceAllLiteral(template, []byte("image: "+image))
}

// whyNotLocal returns what keeps the backend auto from choosing local, if anything.
func (a *app) whyNotLocal(ctx context.Context) error {
	if a.notRoot != nil {
		return a.notRoot
	}
	a.thisMachine = true
	e, err := a.engine(ctx)
	if err != nil {
		return nil // the fault is the store's, and the first run explains it
	}
	defer e.Store.Close()
	return a.probeLocal(e.Store)
}

// imageWithShell returns a general-purpose image that the daemon has already, or "".
func imageWithShell(ctx context.Context, cli *client.Client) string {
	for _, name := range []string{"debian", "ubuntu", "alpine", "busybox"} {
		options := dockerimage.ListOptions{Filters: filters.NewArgs(filters.Arg("reference", name))}
		images, err := cli.ImageList(ctx, options)
		if err != nil {
			return ""
		}
		for _, image := range images {
			if i := slices.IndexFunc(image.RepoTags, func(tag string) bool { return strings.HasPrefix(tag, name+":") }); i >= 0 {
				return image.RepoTags[i]
			}
		}
	}
	return ""
}
