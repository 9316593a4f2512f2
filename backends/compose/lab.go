package compose

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/compose-spec/compose-go/v2/graph"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/docker/cli/cli/command"
	"github.com/docker/compose/v2/pkg/api"
	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/backends/internal/dockerbox"
	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/egress"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/labfile"
	"github.com/belay-run/belay/internal/suggest"
	"github.com/belay-run/belay/state/snapshot"
)

// lab is a live Compose project.
//
// Every container starts behind a gate: it is up, and its command has not begun.
// That is when files are restored and first scanned. The gates then open in the
// order of the services' dependencies.
type lab struct {
	*Backend
	id string
	// manifest is what the lab started from.
	manifest *snapshot.Manifest
	// service is the default one.
	service string

	project *types.Project
	images  map[string]*dockerbox.Image
	health  map[string]*v1.HealthConfig
	proxy   *egress.Proxy
	// proxyUse says, by service, how the proxy is used.
	proxyUse map[string]sandbox.ProxyUse
	members  map[string]*member
	trees    []*tree

	// saving guards ref, saved and the trees' chains.
	saving sync.Mutex
	ref    container.SnapshotRef
	saved  *snapshot.Lab
}

func (l *lab) boot(ctx context.Context) error {
	d, err := l.plan(ctx)
	if err != nil {
		return err
	}
	if err := l.createContainers(ctx); err != nil {
		return err
	}
	err = l.inOrder(ctx, func(ctx context.Context, m *member) error { return m.start(ctx, d.Files[m.service]) })
	if err == nil {
		err = each(l.memberList(), func(m *member) error { return m.attach(ctx) })
	}
	if err != nil {
		return err
	}
	l.findTrees(d)
	if err := each(l.trees, func(t *tree) error { return t.restore(ctx, l.blobs) }); err != nil {
		return err
	}
	if err := each(l.memberList(), func(m *member) error { return m.useProxy(ctx) }); err != nil {
		return err
	}
	if err := each(l.trees, func(t *tree) error { return t.begin(ctx) }); err != nil {
		return err
	}
	if err := l.prepareWorkdir(ctx); err != nil {
		return err
	}
	if l.manifest.Settings.Dormant {
		return nil
	}
	return l.launch(ctx)
}

// plan works out the project to create.
func (l *lab) plan(ctx context.Context) (*definition, error) {
	// The image fills in the rest later, so any will do for checking what was asked.
	settled := sandbox.WithDefaults(l.manifest.Settings, &v1.Config{})
	if err := sandbox.CheckSettings(&settled); err != nil {
		return nil, err
	}
	doc, err := labfile.Load(ctx, l.blobs, l.manifest.Image)
	if err != nil {
		return nil, err
	}
	var d *definition
	if d, l.project, err = l.open(ctx, doc); err != nil {
		return nil, err
	}
	names := l.project.ServiceNames()
	switch l.service = l.manifest.Lab.Service; {
	case l.service == "" && len(names) == 1:
		l.service = names[0]
	case l.service == "":
		return nil, invalid("a lab of several services needs a default one, named by service; %s", suggest.Hint("", names))
	case !slices.Contains(names, l.service):
		return nil, unknownService(l.service, names)
	}
	if err := l.needInit(ctx); err != nil {
		return nil, err
	}
	if l.images, err = l.resolveImages(ctx, doc.Images, false, nil); err != nil {
		return nil, err
	}
	// Again, since a service may have swapped one of its bind mounts for a link.
	if err := l.checkPolicy(l.project); err != nil {
		return nil, err
	}
	if l.proxy, err = sandbox.NewProxy(l.id, &l.manifest.Settings, l.egress); err != nil {
		return nil, err
	}
	l.health, l.saved = map[string]*v1.HealthConfig{}, l.manifest.Lab
	return d, l.scope()
}

func unknownService(name string, services []string) error {
	return invalid("the lab has no service %q; %s", name, suggest.Hint(name, services))
}

// createAll adds a service's replicas one at a time. Compose would create them
// at once, each writing to the deploy section that they share.
func createAll(ctx context.Context, compose api.Compose, project *types.Project) error {
	options := api.CreateOptions{Recreate: api.RecreateNever, RecreateDependencies: api.RecreateNever}
	var most int
	for _, s := range project.Services {
		most = max(most, s.GetScale())
	}
	for n := 1; n < most; n++ {
		smaller, err := project.WithServicesTransform(func(_ string, s types.ServiceConfig) (types.ServiceConfig, error) {
			s.SetScale(min(n, s.GetScale()))
			return s, nil
		})
		if err == nil {
			err = compose.Create(ctx, smaller, options)
		}
		if err != nil {
			return err
		}
	}
	return compose.Create(ctx, project, options)
}

func (l *lab) createContainers(ctx context.Context) error {
	cli := l.daemon.Client
	creator, err := l.newCreator(ctx)
	if err != nil {
		return err
	}
	service, err := newService(command.WithAPIClient(creator), command.WithCombinedStreams(io.Discard))
	if err != nil {
		return err
	}
	// Were this given up on halfway, something could appear after the clean-up.
	creating, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Minute)
	defer cancel()
	err = createAll(creating, service, l.project)
	if err != nil && strings.Contains(err.Error(), "Pool overlaps") {
		return fault.Newf(container.ErrUnavailable, "a network's fixed subnet is taken, perhaps by another copy of this lab; remove its ipam section, or run one copy at a time")
	} else if err != nil {
		return l.daemon.Classify("create the lab", err)
	}
	created, err := cli.ContainerList(ctx, dockercontainer.ListOptions{All: true, Filters: filters.NewArgs(filters.Arg("label", dockerbox.SandboxLabel+"="+l.id))})
	if err != nil {
		return l.daemon.Classify("list the lab's containers", err)
	}
	l.members = map[string]*member{}
	for _, c := range created {
		m := &member{lab: l, id: c.ID, service: c.Labels[api.ServiceLabel]}
		if m.name = m.service; c.Labels[api.ContainerNumberLabel] != "1" {
			m.name += "#" + c.Labels[api.ContainerNumberLabel]
		}
		m.finished = l.manifest.Lab.Containers[m.name].Finished
		l.members[m.name] = m
	}
	if l.members[l.service] == nil {
		return invalid("the default service %s has no container; give it a replica", l.service)
	}
	return nil
}

func (l *lab) memberList() []*member {
	return slices.SortedFunc(maps.Values(l.members), func(a, b *member) int { return cmp.Compare(a.name, b.name) })
}

func (l *lab) replicas(service string) []*member {
	return slices.DeleteFunc(l.memberList(), func(m *member) bool { return m.service != service })
}

// each calls fn for all items at once, and waits for every call.
func each[T any](items []T, fn func(T) error) error {
	var group errgroup.Group
	for _, item := range items {
		group.Go(func() error { return fn(item) })
	}
	return group.Wait()
}

// inOrder calls fn for each container, after those of the services that it depends on.
func (l *lab) inOrder(ctx context.Context, fn func(context.Context, *member) error) error {
	return graph.InDependencyOrder(ctx, l.project, func(ctx context.Context, service string, _ types.ServiceConfig) error {
		return each(l.replicas(service), func(m *member) error {
			if err := fn(ctx, m); err != nil {
				return fmt.Errorf("service %s: %w", m.name, err)
			}
			return nil
		})
	})
}

// box returns the service that a handle names, up and ready for commands.
func (l *lab) box(ctx context.Context, service string) (*sandbox.Box, error) {
	m := l.members[cmp.Or(service, l.service)]
	if m == nil {
		return nil, unknownService(service, slices.Collect(maps.Keys(l.members)))
	}
	return m.box, m.ensureUp(ctx)
}

// destroy removes all that has the lab's label. Nothing will call it again, so it outlasts a request that fails.
func (l *lab) destroy(ctx context.Context) error {
	if l.project == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Minute)
	defer cancel()
	// A container that stays is found by its label below.
	_ = each(l.memberList(), func(m *member) error {
		if m.box == nil {
			return nil
		}
		return m.box.Destroy(ctx)
	})
	for tries := 1; ; tries++ {
		err := l.daemon.RemoveAll(ctx, dockerbox.SandboxLabel, l.id)
		if err == nil || tries == 3 || ctxio.Sleep(ctx, 200*time.Millisecond) != nil {
			return err
		}
	}
}
