package compose

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/dotenv"
	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/textfile"
	"github.com/belay-run/belay/internal/yamlfile"
)

// load reads a project as the compose command would. The env_file keys are left
// for later, when it is known that they may be read.
func (b *Backend) load(ctx context.Context, source container.Compose) (*types.Project, error) {
	if len(source.Files) == 0 {
		return nil, invalid("a lab needs a Compose file")
	}
	var details types.ConfigDetails
	for _, file := range source.Files {
		file, err := filepath.Abs(file)
		if err != nil {
			return nil, err
		}
		text, err := textfile.ReadText(file)
		if err != nil {
			return nil, invalid("cannot read the Compose file: %w", err)
		}
		if err := checkSize(file, map[string]bool{}); err != nil {
			return nil, err
		}
		content, err := yamlfile.ForOtherParser(file, text)
		if err != nil {
			return nil, invalid("%s:%w", file, err)
		}
		details.ConfigFiles = append(details.ConfigFiles, types.ConfigFile{Filename: file, Content: content})
	}
	details.WorkingDir = filepath.Dir(details.ConfigFiles[0].Filename)
	var err error
	if details.Environment, err = b.environment(details.WorkingDir, source.EnvFiles); err != nil {
		return nil, err
	}
	profiles := source.Profiles
	if len(profiles) == 0 {
		profiles = strings.FieldsFunc(details.Environment["COMPOSE_PROFILES"], func(r rune) bool { return r == ',' || r == ' ' })
	}
	project, err := loader.LoadWithContext(ctx, details, loader.WithProfiles(profiles), func(o *loader.Options) {
		// This name is only for built images: the same at each run, so that they do not pile up.
		o.SetProjectName("belay-"+digest.FromString(details.WorkingDir).Encoded()[:12], true)
		o.SkipResolveEnvironment = true
	})
	if err != nil && strings.Contains(err.Error(), ".env: line 1: unexpected character") {
		err = fmt.Errorf("%w; an included project's .env must be saved as UTF-8", err)
	}
	if err != nil {
		return nil, invalid("%s is not a valid Compose project: %w", source.Files[0], err)
	}
	if len(project.Services) == 0 {
		return nil, invalid("%s has no service to start; check its profiles", source.Files[0])
	}
	return project.WithoutUnnecessaryResources(), nil
}

// environment returns the variables to interpolate. The process's win over the files'.
func (b *Backend) environment(dir string, files []string) (types.Mapping, error) {
	env := types.NewMapping(os.Environ())
	for name := range b.secrets {
		env[name] = placeholder(name)
	}
	optional := len(files) == 0
	if optional {
		files = []string{filepath.Join(dir, ".env")}
	}
	fromFiles := types.Mapping{}
	for _, file := range files {
		text, err := textfile.ReadText(file)
		if optional && errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, invalid("cannot read the lab's variables: %w", err)
		}
		values, err := dotenv.UnmarshalWithLookup(text, env.Clone().Merge(fromFiles).Resolve)
		if err != nil {
			return nil, invalid("%s: %w", file, err)
		}
		maps.Copy(fromFiles, values)
	}
	return env.Merge(fromFiles), nil
}

// resolveEnvFiles moves what the services' env_file keys name into their environments.
func resolveEnvFiles(project *types.Project) (*types.Project, error) {
	for name, service := range project.Services {
		service.EnvFiles = slices.Clone(service.EnvFiles)
		for i, file := range service.EnvFiles {
			if file.Format == "" {
				service.EnvFiles[i].Format = envFileFormat
			}
		}
		project.Services[name] = service
	}
	project, err := project.WithServicesEnvironmentResolved(true)
	if err != nil {
		return nil, invalid("%w", err)
	}
	return project, nil
}

// envFileFormat is Compose's own format for env_file, in any encoding that package textfile reads.
const envFileFormat = "belay-dotenv"

func init() {
	dotenv.RegisterFormat(envFileFormat, func(_ io.Reader, file string, vars map[string]string, lookup func(string) (string, bool)) error {
		text, err := textfile.ReadText(file)
		if err != nil {
			return err
		}
		values, err := dotenv.UnmarshalWithLookup(text, lookup)
		maps.Copy(vars, values)
		return err
	})
}
