package agent

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
)

type claudeEvent struct {
	Type, Subtype string
	SessionID     string `json:"session_id"`
	Message       struct {
		ID      string
		Content []claudeBlock
		Usage   claudeUsage
	}

	IsError          bool `json:"is_error"`
	Result           string
	Errors           []string
	StructuredOutput json.RawMessage `json:"structured_output"`
	TotalCostUSD     float64         `json:"total_cost_usd"`
	Usage            claudeUsage
	// ModelUsage, unlike Usage, counts subagents too.
	ModelUsage map[string]struct{ InputTokens, CacheCreationInputTokens, CacheReadInputTokens, OutputTokens int64 }
}

type claudeBlock struct {
	Type, Text, Name string
	Input            json.RawMessage
	// Content, of a tool's result, is a string or more blocks.
	Content json.RawMessage
}

type claudeUsage struct {
	Input      int64 `json:"input_tokens"`
	CacheWrite int64 `json:"cache_creation_input_tokens"`
	CacheRead  int64 `json:"cache_read_input_tokens"`
	Output     int64 `json:"output_tokens"`
}

func (u claudeUsage) usage() Usage {
	return Usage{InputTokens: u.Input + u.CacheWrite + u.CacheRead, CachedTokens: u.CacheRead, OutputTokens: u.Output}
}

func claude(t *Turn) {
	r := &t.request
	t.Cmd.Argv = []string{"claude", "--print", "--output-format=stream-json", "--verbose", "--dangerously-skip-permissions"}
	t.flag("--model", r.Model)
	t.flag("--json-schema", string(r.Schema))
	if t.flag("--resume", r.Continue.ID); r.Continue.ID != "" {
		// A new ID leaves the earlier step's conversation as it was, for other steps to go on from.
		t.Cmd.Argv = append(t.Cmd.Argv, "--fork-session")
	}
	if r.MaxUSD > 0 {
		t.flag("--max-budget-usd", strconv.FormatFloat(r.MaxUSD, 'f', -1, 64))
	}
	t.Cmd.Argv = append(t.Cmd.Argv, r.Args...)
	// Without the first, it refuses to skip permissions as root.
	t.Cmd.Env["IS_SANDBOX"], t.Cmd.Env["CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC"] = "1", "1"

	var counted recentMessages
	t.decode = func(line []byte) error {
		var e claudeEvent
		err := json.Unmarshal(line, &e)
		switch t.setConversation(e.SessionID); e.Type {
		case "assistant", "user":
			// Each block of a message is an event, and repeats the message's usage. Subagents' blocks may come between.
			if e.Type == "assistant" && !slices.Contains(counted, e.Message.ID) {
				counted.add(e.Message.ID)
				t.Usage = t.Usage.Plus(e.Message.Usage.usage().Beyond(Usage{}))
			}
			for _, block := range e.Message.Content {
				t.claudeBlock(e.Type, block)
			}
		case "result":
			t.claudeResult(&e)
		}
		return err
	}
}

// recentMessages has the IDs of the latest messages. It stays small, whatever a sandbox writes.
type recentMessages []string

func (r *recentMessages) add(id string) {
	const most, longest = 256, 1024
	if len(id) > longest {
		return
	}
	if len(*r) == most {
		*r = (*r)[1:]
	}
	*r = append(*r, id)
}

func (t *Turn) claudeBlock(role string, block claudeBlock) {
	switch {
	case block.Type == "text" && role == "assistant":
		t.say(block.Text)
	case block.Type == "tool_use":
		t.call(block.Name, block.Input)
	case block.Type == "tool_result":
		var text string
		var blocks []claudeBlock
		if json.Unmarshal(block.Content, &text) != nil && json.Unmarshal(block.Content, &blocks) == nil && len(blocks) > 0 {
			text = blocks[0].Text
		}
		t.show("    ", text)
	}
}

func (t *Turn) claudeResult(e *claudeEvent) {
	total, own := Usage{USD: e.TotalCostUSD}, e.Usage.usage()
	for _, m := range e.ModelUsage {
		total = total.Plus(claudeUsage{m.InputTokens, m.CacheCreationInputTokens, m.CacheReadInputTokens, m.OutputTokens}.usage())
	}
	t.Conversation.Reported = total.Beyond(Usage{})
	// Some releases carry the totals over from the conversation that is continued.
	if before := t.request.Continue.Reported; total.Tokens() >= before.Tokens()+own.Tokens() {
		total = total.Beyond(before)
	}
	for _, known := range []Usage{own, total} {
		t.Usage = t.Usage.Plus(known.Beyond(t.Usage))
	}
	t.Answer = cmp.Or(string(e.StructuredOutput), e.Result)
	if t.request.Schema == nil && t.Answer == "null" {
		t.Answer = e.Result
	}
	t.Finished = e.Subtype == "success" && !e.IsError
	switch {
	case t.Finished:
		t.Failure = ""
	case e.Subtype == "success": // which an error from the API comes with
		t.Failure = cmp.Or(strings.Join(e.Errors, "; "), e.Result, "the turn failed")
	default:
		t.Failure = cmp.Or(strings.Join(e.Errors, "; "), e.Result, e.Subtype)
	}
	t.OverBudget = e.Subtype == "error_max_budget_usd"
}
