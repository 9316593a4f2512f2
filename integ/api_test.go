package integ

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/workflow"
)

var update = flag.Bool("update", false, "add what is new to the listings in api/")

// wantListed compares lines with a listing, to which lines can be added and from which none can be taken.
func wantListed(t *testing.T, name string, lines []string) {
	t.Helper()
	file := filepath.Join("..", "api", name)
	text, err := os.ReadFile(file)
	testbed.Check(t, err)
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range promised {
		if !slices.Contains(lines, line) {
			t.Errorf("api/%s promises what is gone or has changed: %s", name, line)
		}
	}
	for _, line := range lines {
		if !*update && !slices.Contains(promised, line) {
			t.Errorf("if this is to be kept for good, run go test ./integ -run Promised -update: %s", line)
		}
	}
	if *update {
		all := slices.Compact(slices.Sorted(slices.Values(append(lines, promised...))))
		testbed.Check(t, os.WriteFile(file, []byte(strings.Join(all, "\n")+"\n"), 0o644))
	}
}

func TestPromisedGoAPI(t *testing.T) {
	t.Parallel()
	const module = "github.com/belay-run/belay/"
	out, err := exec.CommandContext(t.Context(), "go", "list", "-buildvcs=false", "-export", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}} {{.Export}}{{end}}`,
		module+"backends/...", module+"cli/...", module+"container/...", module+"engine/...", module+"examples/...", module+"server/...", module+"state/...").Output()
	testbed.Check(t, err)
	var lines []string
	for line := range strings.Lines(string(out)) {
		path, archive, _ := strings.Cut(strings.TrimSpace(line), " ")
		if strings.Contains(path, "/internal/") {
			continue
		}
		pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(archive) }).Import(path)
		testbed.Check(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				for _, declaration := range declarations(object) {
					lines = append(lines, strings.ReplaceAll(path+": "+declaration, module, ""))
				}
			}
		}
	}
	wantListed(t, "go.txt", lines)
}

// declarations describes an object, with a line for each field and method. Parameters' names are no promise.
func declarations(object types.Object) (lines []string) {
	text := func(t types.Type) string {
		if signature, ok := t.(*types.Signature); ok {
			unnamed := func(tuple *types.Tuple) *types.Tuple {
				var vars []*types.Var
				for v := range tuple.Variables() {
					vars = append(vars, types.NewParam(0, nil, "", v.Type()))
				}
				return types.NewTuple(vars...)
			}
			t = types.NewSignatureType(nil, nil, nil, unnamed(signature.Params()), unnamed(signature.Results()), signature.Variadic())
		}
		return types.TypeString(t, func(p *types.Package) string {
			if p == object.Pkg() {
				return ""
			} else if strings.Contains(p.Path(), "/internal/") {
				return p.Path()
			}
			return p.Name()
		})
	}
	name := object.Name()
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s %s = %s", name, text(object.Type()), object.Val().ExactString())}
	case *types.Var:
		return []string{fmt.Sprintf("var %s %s", name, text(object.Type()))}
	case *types.Func:
		return []string{"func " + name + strings.TrimPrefix(text(object.Type()), "func")}
	}
	receiver := types.Type(types.NewPointer(object.Type()))
	switch underlying := object.Type().Underlying().(type) {
	case *types.Struct:
		lines = append(lines, "type "+name+" struct")
		for i := range underlying.NumFields() {
			if field := underlying.Field(i); field.Exported() {
				lines = append(lines, strings.TrimSpace(fmt.Sprintf("field %s.%s %s %s", name, field.Name(), text(field.Type()), underlying.Tag(i))))
			}
		}
	case *types.Interface:
		// One more method would break every implementation.
		receiver, lines = object.Type(), append(lines, fmt.Sprintf("type %s interface, of %d methods", name, underlying.NumMethods()))
	default:
		lines = append(lines, "type "+name+" "+text(underlying))
	}
	for method := range types.NewMethodSet(receiver).Methods() {
		if method.Obj().Exported() {
			lines = append(lines, "method "+name+"."+method.Obj().Name()+strings.TrimPrefix(text(method.Type()), "func"))
		}
	}
	return lines
}

// helps returns the help of each command below one, by its words.
func (u *user) helps(words ...string) map[string]string {
	help := u.belay(append(slices.Clone(words), "--help")...)
	all := map[string]string{strings.Join(append([]string{"belay"}, words...), " "): help}
	_, listing, _ := strings.Cut(help, "\nUsage:")
	for _, match := range regexp.MustCompile(`(?m)^  ([a-z]+)  +[A-Z]`).FindAllStringSubmatch(listing, -1) {
		if match[1] != "help" {
			for command, help := range u.helps(append(slices.Clone(words), match[1])...) {
				all[command] = help
			}
		}
	}
	return all
}

func flagsIn(help string) (flags []string) {
	_, listing, _ := strings.Cut(help, "\nFlags:")
	for _, match := range regexp.MustCompile(`(?m)^  (?:(-\w),|   ) (--[\w-]+)`).FindAllStringSubmatch(listing, -1) {
		flags = append(flags, strings.Fields(match[1]+" "+match[2])...)
	}
	return flags
}

func TestPromisedCommands(t *testing.T) {
	t.Parallel()
	var lines []string
	for command, help := range newUser(t).helps() {
		flags := slices.DeleteFunc(flagsIn(help), func(flag string) bool { return flag == "-h" || flag == "--help" })
		lines = append(lines, command)
		for _, flag := range flags {
			lines = append(lines, command+" "+flag)
		}
	}
	wantListed(t, "commands.txt", lines)
}

func TestPromisedWorkflowKeys(t *testing.T) {
	var keys []string
	for _, match := range regexp.MustCompile(`"(\w+)": \{\s*"description": "`).FindAllStringSubmatch(workflow.JSONSchema(), -1) {
		keys = append(keys, match[1])
	}
	wantListed(t, "keys.txt", keys)
}
