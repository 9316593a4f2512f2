package agent

import (
	"cmp"
	"encoding/json"
	"strconv"

	"github.com/belay-run/belay/container"
)

type codexEvent struct {
	Type, Message string
	ThreadID      string `json:"thread_id"`
	Error         struct{ Message string }
	Usage         struct {
		Input  int64 `json:"input_tokens"`
		Cached int64 `json:"cached_input_tokens"`
		Output int64 `json:"output_tokens"`
	}
	Item struct {
		Type, Text, Message, Command, Tool, Query string
		Output                                    string `json:"aggregated_output"`
		Arguments                                 json.RawMessage
		Changes                                   []struct{ Kind, Path string }
	}
}

const codexSchemaFile = container.ScratchDir + "/output-schema.json"

func codex(t *Turn) {
	r := &t.request
	t.Cmd.Argv = []string{"codex", "exec"}
	if r.Continue.ID != "" {
		t.Cmd.Argv = append(t.Cmd.Argv, "fork")
	}
	t.Cmd.Argv = append(t.Cmd.Argv, "--json", "--skip-git-repo-check", "--dangerously-bypass-approvals-and-sandbox")
	t.flag("--model", r.Model)
	if r.Schema != nil {
		t.Files = []container.InputFile{{Path: codexSchemaFile, Content: r.Schema}}
		t.flag("--output-schema", codexSchemaFile)
	}
	// Codex reads neither of OpenAI's usual variables.
	if url := r.Env["OPENAI_BASE_URL"]; url != "" {
		t.flag("--config", "openai_base_url="+strconv.QuoteToASCII(url))
	}
	if key := cmp.Or(r.Env["CODEX_API_KEY"], r.Env["OPENAI_API_KEY"]); key != "" {
		t.Cmd.Env["CODEX_API_KEY"] = key
	}
	if t.Cmd.Argv = append(t.Cmd.Argv, r.Args...); r.Continue.ID != "" {
		t.Cmd.Argv = append(t.Cmd.Argv, r.Continue.ID)
	}
	t.Cmd.Argv = append(t.Cmd.Argv, "-")

	t.decode = func(line []byte) error {
		var e codexEvent
		err := json.Unmarshal(line, &e)
		switch t.setConversation(e.ThreadID); e.Type {
		case "item.started", "item.completed":
			t.codexItem(&e)
		case "turn.completed":
			t.Conversation.Reported = Usage{InputTokens: e.Usage.Input, CachedTokens: e.Usage.Cached, OutputTokens: e.Usage.Output}.Beyond(Usage{})
			t.Usage, t.Finished, t.Failure = t.Conversation.Reported.Beyond(r.Continue.Reported), true, ""
		case "turn.failed":
			t.Finished, t.Failure = false, cmp.Or(e.Error.Message, "the turn failed")
		case "error": // which it may go on from
			t.show("! ", e.Message)
		}
		return err
	}
}

func (t *Turn) codexItem(e *codexEvent) {
	switch item, done := &e.Item, e.Type == "item.completed"; {
	case item.Type == "command_execution" && !done:
		t.show("→ shell: ", item.Command)
	case item.Type == "mcp_tool_call" && !done:
		t.call(item.Tool, item.Arguments)
	case !done:
	case item.Type == "command_execution":
		t.show("    ", item.Output)
	case item.Type == "agent_message":
		t.Answer = item.Text
		t.say(item.Text)
	case item.Type == "web_search":
		t.show("→ search: ", item.Query)
	case item.Type == "error":
		t.show("! ", item.Message)
	case item.Type == "file_change":
		for _, change := range item.Changes {
			t.show("→ edit: ", change.Kind+" "+change.Path)
		}
	}
}
