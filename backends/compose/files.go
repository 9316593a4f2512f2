package compose

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"strconv"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/belay-run/belay/internal/textfile"
)

// fileUse is a config or a secret, as one service has it.
type fileUse struct {
	types.FileReferenceConfig
	source types.FileObjectConfig
	// dir is where a relative target goes.
	dir string
}

// takeFiles reads a service's configs and secrets, so that it will not need
// their files. What cannot be written into the container stays a bind mount.
func (b *Backend) takeFiles(project *types.Project, service *types.ServiceConfig) ([]injectedFile, error) {
	var taken []fileUse
	var configs []types.ServiceConfigObjConfig
	for _, c := range service.Configs {
		use := fileUse{
			FileReferenceConfig: types.FileReferenceConfig(c),
			source:              types.FileObjectConfig(project.Configs[c.Source]),
			dir:                 "/",
		}
		if b.staysMounted(service, &use) {
			configs = append(configs, c)
		} else {
			taken = append(taken, use)
		}
	}
	var secrets []types.ServiceSecretConfig
	for _, s := range service.Secrets {
		use := fileUse{
			FileReferenceConfig: types.FileReferenceConfig(s),
			source:              types.FileObjectConfig(project.Secrets[s.Source]),
			dir:                 "/run/secrets",
		}
		if b.staysMounted(service, &use) {
			secrets = append(secrets, s)
		} else {
			taken = append(taken, use)
		}
	}
	service.Configs = configs
	service.Secrets = secrets

	var files []injectedFile
	for _, use := range taken {
		f, err := use.read(project.Environment, service.ReadOnly)
		if err != nil {
			return nil, err
		}
		files = append(files, f)
	}
	return files, nil
}

// staysMounted reports whether a file cannot be written into the container, and warns of what is lost then.
func (b *Backend) staysMounted(service *types.ServiceConfig, use *fileUse) bool {
	info, err := os.Stat(use.source.File)
	if err != nil || !service.ReadOnly && !info.IsDir() && info.Size() <= textfile.MaxBytes {
		return false
	}
	if use.UID != "" || use.GID != "" || use.Mode != nil {
		b.daemon.Warn(fmt.Sprintf("service %s: uid, gid and mode are ignored for %s, which is a bind mount",
			service.Name, use.Source))
	}
	return true
}

func (use *fileUse) read(env types.Mapping, readOnly bool) (injectedFile, error) {
	f := injectedFile{Path: cmp.Or(use.Target, use.Source), Mode: 0o444}
	if !path.IsAbs(f.Path) {
		f.Path = path.Join(use.dir, f.Path)
	}
	var err error
	f.UID, err = use.number("uid", use.UID)
	if err != nil {
		return injectedFile{}, err
	}
	f.GID, err = use.number("gid", use.GID)
	if err != nil {
		return injectedFile{}, err
	}
	f.Content, err = use.content(env, readOnly)
	if err != nil {
		return injectedFile{}, err
	}
	if info, err := os.Stat(use.source.File); err == nil {
		f.Mode |= uint32(info.Mode().Perm() & 0o111)
	}
	if use.Mode != nil {
		f.Mode = uint32(*use.Mode)
	}
	return f, nil
}

// number reads an owner, which is root if it is not set.
func (use *fileUse) number(key, text string) (int, error) {
	n, err := strconv.ParseUint(cmp.Or(text, "0"), 10, 32)
	if err != nil {
		return 0, fmt.Errorf("the %s of %s must be a number, not %q", key, use.Source, text)
	}
	return int(n), nil
}

func (use *fileUse) content(env types.Mapping, readOnly bool) ([]byte, error) {
	source := &use.source
	switch {
	case bool(source.External):
		return nil, fmt.Errorf("%s is external, which only a swarm can provide", use.Source)
	case source.Driver != "" || source.TemplateDriver != "":
		return nil, fmt.Errorf("%s has a driver or a template_driver, which only a swarm can provide", use.Source)
	case source.File != "":
		return os.ReadFile(source.File)
	case readOnly:
		return nil, fmt.Errorf("%s must come from a file, since the service is read_only", use.Source)
	case source.Content != "" || source.Environment == "":
		return []byte(source.Content), nil
	}
	value, set := env[source.Environment]
	if !set {
		return nil, fmt.Errorf("%s needs the variable %s, which is not set", use.Source, source.Environment)
	}
	return []byte(value), nil
}
