// Package yamlfile parses a file that a person has written in YAML or in JSON.
//
// YAML is meant to include JSON, but its parser refuses some, such as a tab
// before the first bracket or a long key. So JSON has a parser of its own here.
package yamlfile

import (
	"errors"
	"io"
	"path/filepath"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/textfile"
)

// Parse returns the top node of each document. The text is that of textfile.Decode.
// The error is a *textfile.Error if the cause is known, and otherwise the YAML library's.
func Parse(name, text string) ([]*yaml.Node, error) {
	notJSON := jsonvalue.Check(text)
	if notJSON == nil {
		root, err := parseJSON(text)
		if err != nil {
			return nil, err
		}
		return []*yaml.Node{root}, nil
	}
	// What is nearly JSON, with a comma too many or a # comment, is still good as YAML.
	documents, err := parseYAML(text)
	if isMeantAsJSON(name, text) && (err != nil || notJSON.Deceptive && isNamedJSON(name)) {
		reason := "this is not valid JSON: " + notJSON.Reason
		return nil, &textfile.Error{Line: notJSON.Line, Column: notJSON.Column, Reason: reason}
	}
	if err != nil {
		return nil, explain(err, text)
	}
	for _, root := range documents {
		err := checkKeys(root)
		if err != nil {
			return nil, err
		}
	}
	return documents, nil
}

func isNamedJSON(name string) bool { return strings.EqualFold(filepath.Ext(name), ".json") }

var startOfJSON = regexp.MustCompile("^\\s*(```json\\s*)?\\{[\\s\u00a0]*\"")

func isMeantAsJSON(name, text string) bool { return isNamedJSON(name) || startOfJSON.MatchString(text) }

func parseYAML(text string) ([]*yaml.Node, error) {
	text, hasPairs := hidePairs(text)
	decoder := yaml.NewDecoder(strings.NewReader(text))
	var documents []*yaml.Node
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			return documents, nil
		}
		if err != nil {
			return nil, err
		}
		if hasPairs {
			restorePairs(&document)
		}
		documents = append(documents, document.Content[0])
	}
}
