package mcp

import "encoding/json"

// maxOutlineBytes is far more than the members of a message take, without their parameters.
const maxOutlineBytes = 64 << 10

// outline keeps the top level of a JSON object, with all that is nested in it emptied.
// It finds the ID of a message that is too large to keep, even where the ID comes last.
type outline struct {
	text              []byte
	depth             int
	inString, escaped bool
}

func (o *outline) add(data []byte) {
	for _, c := range data {
		before := o.depth
		switch {
		case o.escaped:
			o.escaped = false
		case o.inString:
			o.escaped = c == '\\'
			o.inString = c != '"'
		case c == '"':
			o.inString = true
		case c == '{' || c == '[':
			o.depth++
		case c == '}' || c == ']':
			o.depth--
		case c == ' ' || c == '\t':
			continue
		}
		if min(before, o.depth) <= 1 && len(o.text) < maxOutlineBytes {
			o.text = append(o.text, c)
		}
	}
}

// id returns the ID to answer with, which is null if there is none to be read. A notification is not answered.
func (o *outline) id() (id json.RawMessage, answered bool) {
	null := json.RawMessage("null")
	var message struct {
		ID     json.RawMessage `json:"id"`
		Method string          `json:"method"`
	}
	err := json.Unmarshal(o.text, &message)
	switch {
	case err != nil:
		return null, true
	case message.ID == nil:
		return null, message.Method == ""
	case message.ID[0] == '"' || message.ID[0] == '-' || '0' <= message.ID[0] && message.ID[0] <= '9':
		return message.ID, true
	default:
		return null, true
	}
}
