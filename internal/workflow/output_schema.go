package workflow

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/belay-run/belay/internal/jsonvalue"
)

// OutputSchema is a JSON Schema for a step's output.
type OutputSchema struct {
	// JSON is the schema as written.
	JSON     json.RawMessage
	compiled *jsonschema.Schema
}

func (p *parse) schema(n *node) *OutputSchema {
	if !p.is(n, mapping, "output_schema") {
		return nil
	}
	const url = "belay:///output_schema"
	s := &OutputSchema{JSON: p.json(n)}
	compiler := jsonschema.NewCompiler()
	compiler.UseLoader(jsonschema.SchemeURLLoader{}) // no $ref reads a file or the network
	document, err := jsonvalue.Parse(s.JSON)
	if err == nil {
		err = compiler.AddResource(url, document)
	}
	if err == nil {
		s.compiled, err = compiler.Compile(url)
	}
	if invalid, ok := errors.AsType[*jsonschema.SchemaValidationError](err); ok {
		err = explainViolation(invalid.Err)
	} else if outside, ok := errors.AsType[*jsonschema.LoadURLError](err); ok {
		err = fmt.Errorf("it refers to %s, and may only refer to its own parts", outside.URL)
	}
	if err != nil {
		p.fail(n.pos, "output_schema is not a valid JSON Schema: %v", err)
	}
	return s
}

// Check explains how a JSON value departs from the schema, if it does.
func (s *OutputSchema) Check(data json.RawMessage) error {
	value, err := jsonvalue.Parse(data)
	if err != nil {
		return err
	}
	return explainViolation(s.compiled.Validate(value))
}

// explainViolation lists the innermost causes, on one line.
func explainViolation(err error) error {
	violation, ok := errors.AsType[*jsonschema.ValidationError](err)
	if !ok {
		return err
	}
	var causes []string
	var collect func(*jsonschema.ValidationError)
	collect = func(e *jsonschema.ValidationError) {
		if len(e.Causes) == 0 && len(causes) < 5 {
			causes = append(causes, fmt.Sprintf("%.300s", strings.TrimPrefix(e.Error(), "at '': ")))
		}
		for _, cause := range e.Causes {
			collect(cause)
		}
	}
	collect(violation)
	return errors.New(strings.Join(causes, "; "))
}
