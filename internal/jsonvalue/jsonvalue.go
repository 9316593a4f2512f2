// Package jsonvalue converts between JSON and the values that expressions work on.
package jsonvalue

import (
	"bytes"
	"encoding/json"
	"errors"
)

// maxDepth is how deeply a value may nest.
const maxDepth = 64

// Parse decodes exactly one JSON value, leaving its numbers as json.Number. It may follow a byte-order mark.
func Parse(data []byte) (any, error) {
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	if !json.Valid(data) {
		return nil, Check(string(data))
	}
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.UseNumber()
	var v any
	if err := dec.Decode(&v); err != nil {
		return nil, err
	}
	if depth(v) > maxDepth {
		return nil, errors.New("it is nested more than 64 levels deep")
	}
	return v, nil
}

func depth(v any) (deepest int) {
	switch v := v.(type) {
	case []any:
		for _, item := range v {
			deepest = max(deepest, depth(item))
		}
	case map[string]any:
		for _, item := range v {
			deepest = max(deepest, depth(item))
		}
	}
	return deepest + 1
}

// Map returns a copy of v with f applied to every key and to every value that is no list or object.
func Map(v any, f func(any) any) any {
	switch v := v.(type) {
	case []any:
		out := make([]any, len(v))
		for i, item := range v {
			out[i] = Map(item, f)
		}
		return out
	case map[string]any:
		out := make(map[string]any, len(v))
		for key, item := range v {
			out[f(key).(string)] = Map(item, f)
		}
		return out
	}
	return f(v)
}

// Marshal is json.Marshal without the escapes that are meant for HTML.
func Marshal(v any) (json.RawMessage, error) {
	var buf bytes.Buffer
	enc := json.NewEncoder(&buf)
	enc.SetEscapeHTML(false)
	err := enc.Encode(v)
	return bytes.TrimSuffix(buf.Bytes(), []byte("\n")), err
}
