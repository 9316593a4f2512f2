package compose

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/labfile"
	"github.com/belay-run/belay/state"
)

// definition is all of a project that may be secret.
type definition struct {
	Dir string `json:"dir"`
	// Project is one Compose file, with everything resolved.
	Project json.RawMessage           `json:"project"`
	Files   map[string][]injectedFile `json:"files,omitempty"`
}

// injectedFile is a config or a secret.
type injectedFile struct {
	Path    string `json:"path"`
	Mode    uint32 `json:"mode"`
	UID     int    `json:"uid,omitempty"`
	GID     int    `json:"gid,omitempty"`
	Content []byte `json:"content"`
}

func (b *Backend) saveDefinition(ctx context.Context, d *definition, images map[string]string) (ref string, err error) {
	doc := &labfile.Document{Images: images}
	if doc.Definition, err = json.Marshal(d); err != nil {
		return "", err
	}
	if b.key != nil {
		if err := doc.Seal(b.key); err != nil {
			return "", err
		}
	}
	return labfile.Save(ctx, b.blobs, doc)
}

// open returns a stored project's definition, with the secrets filled in.
func (b *Backend) open(ctx context.Context, doc *labfile.Document) (*definition, *types.Project, error) {
	data, err := doc.Unsealed(b.key)
	if err != nil {
		return nil, nil, err
	}
	d := new(definition)
	if err := json.Unmarshal(data, d); err != nil {
		return nil, nil, fault.Newf(state.ErrDamaged, "the lab's definition is damaged: %w", err)
	}
	for _, files := range d.Files {
		for i := range files {
			if files[i].Content, err = b.reveal(files[i].Content, false); err != nil {
				return nil, nil, err
			}
		}
	}
	if d.Project, err = b.reveal(d.Project, true); err != nil {
		return nil, nil, err
	}
	project, err := reload(ctx, d.Dir, d.Project)
	return d, project, err
}

// unlimited matches a size of -1, which Compose writes as a string and reads only as a number.
var unlimited = regexp.MustCompile(`("(?:memswap_limit|mem_swappiness)":\s*)"-1"`)

// reload parses a project that has been resolved before.
func reload(ctx context.Context, dir string, model []byte) (*types.Project, error) {
	model = unlimited.ReplaceAll(model, []byte("${1}-1"))
	details := types.ConfigDetails{WorkingDir: dir, Environment: types.Mapping{}, ConfigFiles: []types.ConfigFile{{Filename: "lab", Content: model}}}
	project, err := loader.LoadWithContext(ctx, details, loader.WithProfiles([]string{"*"}), func(o *loader.Options) {
		o.SkipInterpolation, o.SkipResolveEnvironment, o.SkipValidation = true, true, true
	})
	if err != nil {
		return nil, fmt.Errorf("read the stored project: %w", err)
	}
	return project, nil
}

// placeholder stands for a secret in a stored project.
func placeholder(name string) string { return "belay-secret-" + name + "-placeholder" }

var placeholders = regexp.MustCompile(placeholder(`(\w+)`))

// reveal puts the secrets' values in place of their placeholders.
func (b *Backend) reveal(text []byte, inJSON bool) (_ []byte, err error) {
	text = placeholders.ReplaceAllFunc(text, func(match []byte) []byte {
		name := string(placeholders.FindSubmatch(match)[1])
		value, known := b.secrets[name]
		if !known {
			err = invalid("the lab uses the secret %s; set it", name)
		}
		if !inJSON {
			return []byte(value)
		}
		quoted, _ := json.Marshal(value) // a string always has a form
		return quoted[1 : len(quoted)-1]
	})
	return text, err
}
