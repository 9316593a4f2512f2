package agent_test

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/agent"
	"github.com/belay-run/belay/internal/testbed"
)

// result is all that a turn makes of an agent's output.
type result struct {
	transcript, answer, failure, conversation string
	finished, overBudget                      bool
	usage                                     agent.Usage
}

// parserCase is some output of an agent, with an event to a line.
type parserCase struct {
	name    string
	request agent.Request
	output  string
	want    result
}

// read gives a turn some output, in pieces of the lengths that next returns.
func read(name string, request agent.Request, output string, next func() int) result {
	var transcript strings.Builder
	turn := agent.NewTurn(name, request, &transcript)
	for output != "" {
		n := min(next(), len(output))
		_, _ = turn.Write([]byte(output[:n])) // it never fails
		output = output[n:]
	}
	turn.Flush()
	return result{
		transcript: transcript.String(), answer: turn.Answer, failure: turn.Failure, conversation: turn.Conversation.ID,
		finished: turn.Finished, overBudget: turn.OverBudget, usage: turn.Usage,
	}
}

func atOnce() int { return 1 << 30 }

// checkParser also makes sure that it does not matter where the output is cut, or how its lines end.
func checkParser(t *testing.T, name string, cases []parserCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 0))
			inPieces := func() int { return 1 + random.IntN(40) }
			testbed.Equal(t, "at once", read(name, c.request, c.output, atOnce), c.want)
			testbed.Equal(t, "in pieces", read(name, c.request, c.output+"\n", inPieces), c.want)
			testbed.Equal(t, "with CRLF", read(name, c.request, strings.ReplaceAll(c.output, "\n", "\r\n"), inPieces), c.want)
		})
	}
}

var aSchema = json.RawMessage(`{"type":"object"}`)

var claudeCases = []parserCase{
	{name: "a turn with a tool", output: `
		{"type":"system","subtype":"init","session_id":"s-1"}
		{"type":"assistant","message":{"id":"m1","content":[{"type":"text","text":"Let me look…"}],"usage":{"input_tokens":10}}}
		{"type":"assistant","message":{"id":"m1","content":[{"type":"tool_use","name":"Bash","input":{"command":"ls"}}],"usage":{"input_tokens":10}}}
		{"type":"user","message":{"content":[{"type":"tool_result","content":"a\nb"}]}}
		{"type":"user","message":{"content":[{"type":"tool_result","content":[{"type":"text","text":"c"}]},{"type":"text","text":"hidden"}]}}
		{"type":"result","subtype":"success","result":"done","total_cost_usd":0.5,"usage":{"input_tokens":10,"cache_read_input_tokens":5,"cache_creation_input_tokens":1,"output_tokens":2}}`,
		want: result{
			transcript: "Let me look…\n→ Bash: ls\n    a\n    b\n    c\n", answer: "done", conversation: "s-1", finished: true,
			usage: agent.Usage{InputTokens: 16, CachedTokens: 5, OutputTokens: 2, USD: 0.5},
		}},
	{name: "messages of subagents that interleave count once each", output: `
		{"type":"assistant","message":{"id":"a","usage":{"input_tokens":100,"output_tokens":1}}}
		{"type":"assistant","message":{"id":"b","usage":{"input_tokens":20}}}
		{"type":"assistant","message":{"id":"a","usage":{"input_tokens":100,"output_tokens":1}}}`,
		want: result{usage: agent.Usage{InputTokens: 120, OutputTokens: 1}}},
	{name: "the totals by model include subagents",
		output: `{"type":"result","subtype":"success","usage":{"input_tokens":1},"modelUsage":{"a":{"inputTokens":1},"b":{"inputTokens":4,"outputTokens":2}}}`,
		want:   result{finished: true, usage: agent.Usage{InputTokens: 5, OutputTokens: 2}}},
	{name: "totals that are carried over",
		request: agent.Request{Continue: agent.Conversation{ID: "s", Reported: agent.Usage{InputTokens: 100, USD: 1}}},
		output:  `{"type":"result","subtype":"success","total_cost_usd":1.25,"usage":{"input_tokens":30},"modelUsage":{"a":{"inputTokens":130}}}`,
		want:    result{finished: true, usage: agent.Usage{InputTokens: 30, USD: 0.25}}},
	{name: "totals that are not",
		request: agent.Request{Continue: agent.Conversation{ID: "s", Reported: agent.Usage{InputTokens: 100, USD: 1}}},
		output:  `{"type":"result","subtype":"success","total_cost_usd":2,"usage":{"input_tokens":130},"modelUsage":{"a":{"inputTokens":130}}}`,
		want:    result{finished: true, usage: agent.Usage{InputTokens: 130, USD: 2}}},
	{name: "a structured answer", request: agent.Request{Schema: aSchema},
		output: `{"type":"result","subtype":"success","result":"prose","structured_output":{"n":1}}`,
		want:   result{answer: `{"n":1}`, finished: true}},
	{name: "a null in place of one",
		output: `{"type":"result","subtype":"success","result":"prose","structured_output":null}`,
		want:   result{answer: "prose", finished: true}},
	{name: "an error of the API",
		output: `{"type":"result","subtype":"success","is_error":true,"result":"Invalid API key"}`,
		want:   result{answer: "Invalid API key", failure: "Invalid API key"}},
	{name: "an error with no text",
		output: `{"type":"result","subtype":"success","is_error":true}`,
		want:   result{failure: "the turn failed"}},
	{name: "the budget",
		output: `{"type":"result","subtype":"error_max_budget_usd","errors":["one","two"]}`,
		want:   result{failure: "one; two", overBudget: true}},
	{name: "the last result counts", output: `
		{"type":"result","subtype":"error_during_execution"}
		{"type":"result","subtype":"success","result":"ok"}`,
		want: result{answer: "ok", finished: true}},
	{name: "a field of the wrong type spoils only itself",
		output: `{"type":"result","subtype":"success","result":"ok","total_cost_usd":"free","session_id":"--flag"}`,
		want:   result{answer: "ok", finished: true}},
}

var codexCases = []parserCase{
	{name: "a turn with tools", output: `
		{"type":"thread.started","thread_id":"t-1"}
		{"type":"item.started","item":{"type":"command_execution","command":"ls"}}
		{"type":"item.completed","item":{"type":"command_execution","command":"ls","aggregated_output":"a\n"}}
		{"type":"item.started","item":{"type":"mcp_tool_call","tool":"find","arguments":{"query":"x"}}}
		{"type":"item.completed","item":{"type":"file_change","changes":[{"kind":"add","path":"a.go"},{"kind":"delete","path":"b.go"}]}}
		{"type":"item.completed","item":{"type":"web_search","query":"go"}}
		{"type":"item.completed","item":{"type":"reasoning","text":"hidden"}}
		{"type":"item.completed","item":{"type":"agent_message","text":"first"}}
		{"type":"item.completed","item":{"type":"agent_message","text":"last"}}
		{"type":"turn.completed","usage":{"input_tokens":10,"cached_input_tokens":4,"output_tokens":2}}`,
		want: result{
			transcript: "→ shell: ls\n    a\n→ find: x\n→ edit: add a.go\n→ edit: delete b.go\n→ search: go\nfirst\nlast\n",
			answer:     "last", conversation: "t-1", finished: true, usage: agent.Usage{InputTokens: 10, CachedTokens: 4, OutputTokens: 2},
		}},
	{name: "totals are for the whole conversation",
		request: agent.Request{Continue: agent.Conversation{ID: "t", Reported: agent.Usage{InputTokens: 10, OutputTokens: 2}}},
		output:  `{"type":"turn.completed","usage":{"input_tokens":25,"output_tokens":3}}`,
		want:    result{finished: true, usage: agent.Usage{InputTokens: 15, OutputTokens: 1}}},
	{name: "an error that it goes on from", output: `
		{"type":"error","message":"Reconnecting"}
		{"type":"item.completed","item":{"type":"error","message":"no such model"}}
		{"type":"turn.completed"}`,
		want: result{transcript: "! Reconnecting\n! no such model\n", finished: true}},
	{name: "a failure", output: `{"type":"turn.failed","error":{"message":"quota"}}`, want: result{failure: "quota"}},
	{name: "a failure with no text", output: `{"type":"turn.failed"}`, want: result{failure: "the turn failed"}},
}

// geminiSays is a turn whose one message is text.
func geminiSays(name, text, answer string) parserCase {
	content, _ := json.Marshal(text) // a string
	return parserCase{
		name: name, request: agent.Request{Schema: aSchema},
		output: fmt.Sprintf(`{"type":"message","role":"assistant","content":%s}`+"\n"+`{"type":"result","status":"success"}`, content),
		want:   result{transcript: text + "\n", answer: answer, finished: true},
	}
}

var geminiCases = []parserCase{
	{name: "a turn with a tool", output: `
		{"type":"init","session_id":"g-1"}
		{"type":"message","role":"user","content":"the prompt"}
		{"type":"message","role":"assistant","content":"Let me ","delta":true}
		{"type":"message","role":"assistant","content":"look","delta":true}
		{"type":"tool_use","tool_name":"read_file","parameters":{"file_path":"a.go"}}
		{"type":"tool_result","status":"error","error":{"message":"no such file"}}
		{"type":"error","message":"slow"}
		{"type":"message","role":"assistant","content":"done"}
		{"type":"result","status":"success","stats":{"input_tokens":10,"cached":4,"output_tokens":2,"total_tokens":15}}`,
		want: result{
			transcript: "Let me look\n→ read_file: a.go\n    no such file\n! slow\ndone\n", answer: "done", conversation: "g-1",
			finished: true, usage: agent.Usage{InputTokens: 10, CachedTokens: 4, OutputTokens: 5},
		}},
	{name: "a stray line does not cut a message in two", output: `
		{"type":"message","role":"assistant","content":"one "}
		Loaded cached credentials.
		{"type":"message","role":"assistant","content":"two"}
		{"type":"result","status":"success"}`,
		want: result{transcript: "Loaded cached credentials.\none two\n", answer: "one two", finished: true}},
	{name: "what it said before it died is shown",
		output: `{"type":"message","role":"assistant","content":"half a"}`,
		want:   result{transcript: "half a\n", answer: "half a"}},
	{name: "a failure", output: `{"type":"result","status":"error","error":{"message":"quota"}}`, want: result{failure: "quota"}},
	geminiSays("bare JSON", `{"a":1}`, `{"a":1}`),
	geminiSays("bare JSON that quotes a block", "{\"a\":\"```1```\"}", "{\"a\":\"```1```\"}"),
	geminiSays("a block amid prose", "Here:\n```json\n{\"a\":1}\n```\nEnjoy", `{"a":1}`),
	geminiSays("a block that quotes a block", "```json\n{\"a\":\"```1```\"}\n```", "{\"a\":\"```1```\"}"),
	geminiSays("a block with no language", "```\n[1]\n```", "[1]"),
	geminiSays("a block with its language in capitals", "```JSON\n[1]\n```", "[1]"),
	geminiSays("a block on one line", "```json[1]```", "[1]"),
	geminiSays("a block after one of code", "```go\nx := 1\n```\nSo:\n```json\n[1]\n```", "[1]"),
	geminiSays("no JSON at all", "Sorry", "Sorry"),
}

func TestClaudeOutput(t *testing.T) { checkParser(t, "claude", claudeCases) }
func TestCodexOutput(t *testing.T)  { checkParser(t, "codex", codexCases) }
func TestGeminiOutput(t *testing.T) { checkParser(t, "gemini", geminiCases) }

func TestCommands(t *testing.T) {
	request := agent.Request{
		Prompt: "--help", Model: "-m", Schema: aSchema, Continue: agent.Conversation{ID: "c1"}, MaxUSD: 0.0001, Args: []string{"--extra"},
		Env: map[string]string{"OPENAI_BASE_URL": "http://mock", "OPENAI_API_KEY": "key"},
	}
	endings := map[string]string{
		"claude": `--model=-m --json-schema={"type":"object"} --resume=c1 --fork-session --max-budget-usd=0.0001 --extra`,
		"codex":  `/output-schema.json --config=openai_base_url="http://mock" --extra c1 -`,
		"gemini": `--model=-m --resume=c1 --extra`,
	}
	for _, name := range agent.Names() {
		turn := agent.NewTurn(name, request, io.Discard)
		command := strings.Join(turn.Cmd.Argv, " ")
		if turn.Cmd.Argv[0] != name || endings[name] == "" || !strings.HasSuffix(command, endings[name]) {
			t.Errorf("the command of %s is %s, and should end in %s", name, command, endings[name])
		}
		stdin, err := io.ReadAll(turn.Cmd.Stdin)
		testbed.Check(t, err)
		testbed.Equal(t, name+" gets the prompt on stdin", strings.HasPrefix(string(stdin), "--help"), true)
		testbed.Equal(t, name+" gets the prompt as an argument", slices.Contains(turn.Cmd.Argv, "--help"), false)
	}
	testbed.Equal(t, "a turn of an unknown agent", agent.NewTurn("other", request, io.Discard), nil)
}

func TestTranscriptIsBounded(t *testing.T) {
	shown := func(text string) string {
		event := fmt.Sprintf(`{"type":"item.completed","item":{"type":"command_execution","aggregated_output":%q}}`, text)
		return read("codex", agent.Request{}, event, atOnce).transcript
	}
	testbed.Equal(t, "ten lines", shown(strings.Repeat("x\n", 10)), strings.Repeat("    x\n", 10))
	testbed.Equal(t, "more", shown(strings.Repeat("x\n", 13)), strings.Repeat("    x\n", 10)+"    (3 more lines)\n")
	testbed.Equal(t, "a long line", shown(strings.Repeat("x", 5000)), "    (a line of 5000 bytes)\n")

	output := strings.Repeat("x", 17<<20) + "\n" + `{"type":"turn.completed"}`
	testbed.Equal(t, "an event after a line of 17 MiB", read("codex", agent.Request{}, output, atOnce), result{finished: true})
}

// Output comes from a sandbox. However it is mangled, no control character reaches the transcript,
// no ID could be taken for a flag, and no usage is negative or absurd.
func TestMangledOutput(t *testing.T) {
	values := []string{`-5`, `9223372036854775807`, `1e308`, `null`, `[]`, `{}`, `"\u001b[2J\u009b"`, `"--x"`, "\x1b", "\xff"}
	for name, cases := range map[string][]parserCase{"claude": claudeCases, "codex": codexCases, "gemini": geminiCases} {
		random := rand.New(rand.NewPCG(1, 0))
		for range 300 {
			pieces := strings.SplitAfter(cases[random.IntN(len(cases))].output, `":`)
			for range 3 {
				i := 1 + random.IntN(len(pieces)-1)
				end := max(0, strings.IndexAny(pieces[i], ",}"))
				pieces[i] = values[random.IntN(len(values))] + pieces[i][end:]
			}
			output := strings.Join(pieces, "")
			got := read(name, agent.Request{}, output, atOnce)
			used := got.usage.Beyond(agent.Usage{})
			if strings.ContainsAny(got.transcript, "\x1b\u009b") || strings.HasPrefix(got.conversation, "-") || used != got.usage {
				t.Fatalf("%s makes %+v of %q", name, got, output)
			}
		}
	}
}
