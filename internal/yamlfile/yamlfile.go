// Package yamlfile parses a file that a person has written in YAML or in JSON.
//
// YAML is meant to include JSON, but its parser refuses some, such as a tab
// before the first bracket or a long key. So JSON has a parser of its own here.
package yamlfile

import (
	"encoding/json"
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
	documents, err := Documents(text)
	notJSON := jsonvalue.Check(text)
	if notJSON == nil {
		return documents, err
	}
	// What is nearly JSON, with a comma too many or a # comment, is still good as YAML.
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

// ForOtherParser returns text in a form that another YAML parser can read, which is as
// it is unless it is JSON. It leaves it to that parser to report what Parse cannot explain.
func ForOtherParser(name, text string) ([]byte, error) {
	documents, err := Parse(name, text)
	_, explained := errors.AsType[*textfile.Error](err)
	if explained {
		return nil, err
	}
	if len(documents) == 0 || !json.Valid([]byte(text)) {
		return []byte(text), nil
	}
	return yaml.Marshal(documents[0])
}

func isNamedJSON(name string) bool { return strings.EqualFold(filepath.Ext(name), ".json") }

var startOfJSON = regexp.MustCompile("^\\s*(```json\\s*)?\\{[\\s\u00a0]*\"")

func isMeantAsJSON(name, text string) bool { return isNamedJSON(name) || startOfJSON.MatchString(text) }

// Documents is Parse without its checks and explanations. With an error, it returns the documents before that.
func Documents(text string) ([]*yaml.Node, error) {
	if !json.Valid([]byte(text)) {
		return parseYAML(text)
	}
	root, err := parseJSON(text)
	if err != nil {
		return nil, err
	}
	return []*yaml.Node{root}, nil
}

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
			return documents, err
		}
		if hasPairs {
			restorePairs(&document)
		}
		documents = append(documents, document.Content[0])
	}
}
