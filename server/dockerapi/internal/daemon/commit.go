package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/go-connections/nat"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	"github.com/moby/buildkit/frontend/dockerfile/shell"

	"github.com/belay-run/belay/internal/lifecycle"
)

// Commit makes an image of a container, with config laid over its own, and returns the image's ID.
func (d *Daemon) Commit(ctx context.Context, ref string, pause bool, config *container.Config, opts NewImage) (id string, err error) {
	var root lifecycle.Rootfs
	var base *storedImage
	err = d.operate(ref, func(c *box) error {
		root, base, pause = d.rootfsOf(c), d.imageByID(c.ImageID), pause && c.status.Running && !c.status.Paused
		if base == nil || base.err != nil {
			return fmt.Errorf("the image of container %s cannot be read; see belay verify, and pull or load it again", ref)
		}
		return nil
	}, func(c *box) error {
		var own container.Config
		if err := convert(c.Config, &own); err != nil { // a copy, for the changes
			return err
		}
		merge(config, &own)
		id, err = d.extend(ctx, base.content, config, opts, func(layer io.Writer) error {
			if pause {
				if err := d.setPaused(c, true); err != nil && !cerrdefs.IsConflict(err) {
					return err
				}
				defer d.setPaused(c, false)
			}
			return d.Runtime.Layer(ctx, &root, layer)
		})
		if err == nil {
			d.update(c, func() { d.emit(c, events.ActionCommit, "comment", opts.Comment, "imageID", id) })
		}
		return err
	})
	return id, err
}

// applyChanges follows the instructions of a Dockerfile that only set an image's config.
func applyChanges(c *container.Config, changes []string) error {
	text := strings.TrimSpace(strings.Join(changes, "\n"))
	if text == "" {
		return nil
	}
	file, err := parser.Parse(strings.NewReader(text))
	if err != nil {
		return invalid("%w", err)
	}
	for _, instruction := range file.AST.Children {
		if err := applyChange(c, instruction); err != nil {
			return invalid("cannot apply the change %q: %w", instruction.Original, err)
		}
	}
	return nil
}

func applyChange(c *container.Config, instruction *parser.Node) (err error) {
	var words []string
	for n := instruction.Next; n != nil; n = n.Next {
		words = append(words, n.Value)
	}
	name, command := strings.ToUpper(instruction.Value), slices.Clone(words)
	if !instruction.Attributes["json"] {
		command = append([]string{"/bin/sh", "-c"}, words...)
	}
	for i := 0; i < len(words) && name != "CMD" && name != "ENTRYPOINT"; i++ {
		if words[i], _, err = shell.NewLex(parser.DefaultEscapeToken).ProcessWord(words[i], shell.EnvsFromSlice(c.Env)); err != nil {
			return err
		}
	}
	switch one := strings.Join(words, " "); name {
	case "CMD":
		c.Cmd = command
	case "ENTRYPOINT":
		c.Entrypoint = command
	case "ENV":
		for pair := range slices.Chunk(words, 3) { // a name, a value, and what was between them
			c.Env = setEnv(c.Env, pair[0]+"="+pair[1])
		}
	case "LABEL":
		for pair := range slices.Chunk(words, 3) {
			c.Labels = overlaid(c.Labels, map[string]string{pair[0]: pair[1]})
		}
	case "EXPOSE":
		var ports nat.PortSet
		ports, _, err = nat.ParsePortSpecs(words)
		c.ExposedPorts = overlaid(c.ExposedPorts, ports)
	case "VOLUME":
		for _, target := range words {
			c.Volumes = overlaid(c.Volumes, map[string]struct{}{target: {}})
		}
	case "USER":
		c.User = one
	case "WORKDIR":
		if !path.IsAbs(one) {
			one = path.Join("/", c.WorkingDir, one)
		}
		c.WorkingDir = one
	case "STOPSIGNAL":
		c.StopSignal = one
	default:
		err = errors.New("the instructions are CMD, ENTRYPOINT, ENV, EXPOSE, LABEL, STOPSIGNAL, USER, VOLUME and WORKDIR")
	}
	if err != nil {
		return err
	}
	return checkConfig(c)
}
