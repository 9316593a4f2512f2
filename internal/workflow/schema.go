package workflow

import _ "embed"

//go:embed belay.schema.json
var jsonSchema string

// JSONSchema describes workflow files, for editors. It takes all that Parse does, and checks only keys and shapes.
func JSONSchema() string { return jsonSchema }
