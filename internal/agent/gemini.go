package agent

import (
	"cmp"
	"encoding/json"
	"regexp"
	"slices"
	"strings"
)

type geminiEvent struct {
	Type, Role, Content, Status, Output, Message string
	SessionID                                    string `json:"session_id"`
	ToolName                                     string `json:"tool_name"`
	Parameters                                   json.RawMessage
	Error                                        struct{ Message string }
	Stats                                        struct {
		Input  int64 `json:"input_tokens"`
		Cached int64 `json:"cached"`
		Output int64 `json:"output_tokens"`
		Total  int64 `json:"total_tokens"`
	}
}

// geminiUseKey gives a user who has no settings the one that chooses the API key, then runs its arguments.
const geminiUseKey = `mkdir -p ~/.gemini && [ ! -e ~/.gemini/settings.json ] &&
	echo '{"security": {"auth": {"selectedType": "gemini-api-key"}}}' > ~/.gemini/settings.json
exec "$@"`

func gemini(t *Turn) {
	r := &t.request
	t.Cmd.Argv = []string{"gemini", "--output-format=stream-json", "--approval-mode=yolo", "--skip-trust"}
	t.flag("--model", r.Model)
	t.flag("--resume", r.Continue.ID)
	t.Cmd.Argv = append(t.Cmd.Argv, r.Args...)
	// Given another base URL, it chooses a way to sign in that it then refuses without a terminal.
	if r.Env["GOOGLE_GEMINI_BASE_URL"] != "" && r.Env["GEMINI_API_KEY"] != "" {
		t.Cmd.Argv = append([]string{"sh", "-c", geminiUseKey, "sh"}, t.Cmd.Argv...)
	}
	if r.Schema != nil { // it has no flag for one
		t.Cmd.Stdin = strings.NewReader(r.Prompt + "\n\nYour last message must be only JSON that matches this JSON Schema:\n" + string(r.Schema))
	}

	// A message comes in pieces, and ends where any other event begins.
	var message strings.Builder
	endMessage := func() {
		if message.Len() > 0 {
			t.Answer = message.String()
			t.say(t.Answer)
			message.Reset()
		}
	}
	t.atEnd = endMessage
	t.decode = func(line []byte) error {
		var e geminiEvent
		err := json.Unmarshal(line, &e)
		if e.Type == "" { // it is no event
			return err
		}
		if e.Type == "message" && e.Role == "assistant" {
			// Beyond this it is too long for an answer, and its end must not pass for a whole one.
			if message.Len() < maxLineBytes {
				message.WriteString(e.Content)
			}
			return err
		}
		endMessage()
		switch t.setConversation(e.SessionID); e.Type {
		case "tool_use":
			t.call(e.ToolName, e.Parameters)
		case "tool_result":
			t.show("    ", cmp.Or(e.Output, e.Error.Message))
		case "error":
			t.show("! ", e.Message)
		case "result":
			// The total also counts thinking, which is billed as output.
			t.Usage = Usage{InputTokens: e.Stats.Input, CachedTokens: e.Stats.Cached, OutputTokens: max(e.Stats.Output, e.Stats.Total-e.Stats.Input)}
			if t.Finished = e.Status == "success"; !t.Finished {
				t.Failure = cmp.Or(e.Error.Message, e.Status)
			}
			if r.Schema != nil {
				t.Answer = unfenced(t.Answer)
			}
		}
		return err
	}
}

// codeBlock matches a Markdown code block whose fences each begin a line. No line of JSON can begin so.
var codeBlock = regexp.MustCompile("(?ms)^[ \t]*```[^`\n]*\n(.*?)^[ \t]*```")

// unfenced returns the JSON in the last Markdown code block that has some, if text is not JSON itself.
func unfenced(text string) string {
	if json.Valid([]byte(text)) {
		return text
	}
	for _, match := range slices.Backward(codeBlock.FindAllStringSubmatch(text, 100)) {
		if json.Valid([]byte(match[1])) {
			return strings.TrimSpace(match[1])
		}
	}
	// The fences may share their lines with other text.
	_, block, _ := strings.Cut(text, "```")
	end := strings.LastIndex(block, "```")
	if end < 0 {
		return text
	}
	return strings.TrimSpace(strings.TrimPrefix(block[:end], "json"))
}
