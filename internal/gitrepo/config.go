package gitrepo

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// setting is one value of git's configuration. Its section and name are in lower case.
type setting struct {
	section, subsection, name, value string
	// file is where it is set. It is empty for the command line and the environment.
	file string
}

// config is all of a repository's settings, from every file, with the one that wins last.
type config []setting

func readConfig(ctx context.Context, g git) (config, error) {
	out, err := g.output(ctx, "config", "--list", "--show-origin", "-z")
	if err != nil {
		return nil, err
	}
	var all config
	for fields := records(out); len(fields) >= 2; fields = fields[2:] {
		key, value, hasValue := strings.Cut(fields[1], "\n")
		if !hasValue {
			value = "true"
		}
		s := parseKey(key)
		s.value = value
		if file, ok := strings.CutPrefix(fields[0], "file:"); ok {
			s.file = file
		}
		all = append(all, s)
	}
	return all, nil
}

func parseKey(key string) setting {
	section, rest, _ := strings.Cut(key, ".")
	dot := strings.LastIndexByte(rest, '.')
	return setting{section: section, subsection: rest[:max(dot, 0)], name: rest[dot+1:]}
}

// get returns the value of a key in lower case, or nothing if it is not set.
func (c config) get(key string) string {
	want := parseKey(key)
	for _, s := range slices.Backward(c) {
		if s.section == want.section && s.subsection == want.subsection && s.name == want.name {
			return s.value
		}
	}
	return ""
}

// isOff reports whether a key is set, and is false.
func (c config) isOff(key string) bool {
	return slices.Contains([]string{"false", "no", "off", "0"}, strings.ToLower(c.get(key)))
}

// isPartial reports whether the repository is a partial clone, which may lack objects that its history names.
func (c config) isPartial() bool {
	return slices.ContainsFunc(c, func(s setting) bool {
		return s.section == "remote" && s.name == "promisor" || s.section == "extensions" && s.name == "partialclone"
	})
}

// ownRules joins the ignore rules, or the attributes, that are in no commit: those of a personalFile, and then those
// of a file in the git directory, which win.
func (c *Checkout) ownRules(ctx context.Context, file, key, defaultName string) (string, error) {
	personal, err := c.personalFile(ctx, key, defaultName)
	if err != nil {
		return "", err
	}
	own, err := readOptional(filepath.Join(c.commonDir, file))
	return strings.TrimPrefix(personal+"\n"+own, "\n"), err
}

// personalFile reads the file that a key such as core.excludesfile names, or else git's default for it.
func (c *Checkout) personalFile(ctx context.Context, key, defaultName string) (string, error) {
	if c.config.get(key) != "" {
		file, err := c.git.output(ctx, "config", "--path", "--get", key)
		if err != nil {
			return "", err
		}
		return readOptional(c.absolute(file))
	}
	dir := os.Getenv("XDG_CONFIG_HOME")
	if dir == "" {
		dir = filepath.Join(homeFor(c.Root), ".config")
	}
	text, _ := readOptional(filepath.Join(dir, "git", defaultName)) // git too passes over one that it cannot read
	return text, nil
}

// carriedKeys are the only settings of the user's that go into a sandbox. None of them names a program or holds a
// credential. A * stands for any subsection.
var carriedKeys = []string{
	"user.name", "user.email", "author.name", "author.email", "committer.name", "committer.email",
	"core.autocrlf", "core.eol", "core.safecrlf", "core.symlinks", "core.whitespace",
	"core.sparsecheckout", "core.sparsecheckoutcone", "init.defaultbranch", "extensions.partialclone",
	"remote.*.url", "remote.*.pushurl", "remote.*.fetch", "remote.*.promisor", "remote.*.partialclonefilter",
	"branch.*.remote", "branch.*.merge",
	"submodule.active", "submodule.*.url", "submodule.*.active", "submodule.*.ignore",
}

// carried returns the settings that go into a sandbox, with no credential left in any address.
func (c config) carried() config {
	var kept config
	for _, s := range c {
		key := s.section + "." + s.name
		if s.subsection != "" {
			key = s.section + ".*." + s.name
		}
		// After a fetch from a bare address, a partial clone has that address as the name of a remote.
		namedByAddress := s.section == "remote" && strings.Contains(s.subsection, ":")
		if !slices.Contains(carriedKeys, key) || namedByAddress {
			continue
		}
		if slices.Contains([]string{"url", "pushurl", "remote", "partialclone"}, s.name) {
			s.value = withoutCredentials(s.value)
			if s.value == "" {
				continue
			}
		}
		// An address that is overruled, such as a private one in the user's own file, does not go in.
		if s.subsection == "" && s.section != "submodule" {
			kept = slices.DeleteFunc(kept, func(old setting) bool { return old.section == s.section && old.name == s.name })
		}
		kept = append(kept, s)
	}
	return kept
}

// withoutCredentials returns a remote's address without any password or token. It returns nothing for the address
// of a remote helper, which can be a command line.
func withoutCredentials(address string) string {
	scheme, rest, isURL := strings.Cut(address, "://")
	if helper, _, ok := strings.Cut(scheme, "::"); ok && !strings.ContainsAny(helper, "/[") {
		return ""
	}
	if !isURL {
		// This is a path, or user@host:path, in which a password has no proper place.
		login, hostAndPath, ok := strings.Cut(address, "@")
		if ok && strings.Contains(login, ":") && strings.Contains(hostAndPath, ":") {
			return hostAndPath
		}
		return address
	}
	// People paste passwords with slashes in them unescaped, so all before the last @ counts as the login.
	login := ""
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && scheme != "file" {
		login = rest[:at]
		rest = rest[at+1:]
	}
	if end := strings.IndexAny(rest, "?#"); end >= 0 {
		rest = rest[:end]
	}
	// Over SSH the user's name is no secret, and is needed. Over HTTP it is often the token itself.
	if user, _, _ := strings.Cut(login, ":"); user != "" && strings.Contains(scheme, "ssh") {
		rest = user + "@" + rest
	}
	return scheme + "://" + rest
}

var configEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// text returns the settings as a file.
func (c config) text() string {
	var text strings.Builder
	previous := ""
	for _, s := range c {
		header := "[" + s.section + "]"
		if s.subsection != "" {
			header = fmt.Sprintf(`[%s "%s"]`, s.section, configEscaper.Replace(s.subsection))
		}
		if header != previous {
			fmt.Fprintln(&text, header)
		}
		previous = header
		fmt.Fprintf(&text, "\t%s = \"%s\"\n", s.name, configEscaper.Replace(s.value))
	}
	return text.String()
}

// set returns the settings with one more.
func (c config) set(key, value string) config {
	s := parseKey(key)
	s.value = value
	return append(c, s)
}

// newConfig returns what every repository's own file must say.
func newConfig(format objectFormat) config {
	if format == formatSHA1 {
		return config{}.set("core.repositoryformatversion", "0")
	}
	return config{}.set("core.repositoryformatversion", "1").set("extensions.objectformat", string(format))
}

var urlPattern = regexp.MustCompile(`[a-z][a-z+]*://\S+`)

// withoutCredentialsIn applies withoutCredentials to each URL in a text.
func withoutCredentialsIn(text string) string {
	return urlPattern.ReplaceAllStringFunc(text, withoutCredentials)
}
