//go:build slow

package integ

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
)

// mockAPI stands in for the three providers. Its model first writes the wrong
// answer, and writes the right one only if it remembers that and has seen why.
type mockAPI struct {
	key      string
	requests atomic.Int32
}

const (
	firstCommand  = "echo wrong > answer; env > env.txt"
	secondCommand = "echo right > answer"
	finalAnswer   = `{"done":true}`
	// Each reply reports this many tokens.
	mockInput, mockOutput = 100, 10
)

// plan returns the command to run next, or nothing if it is time to answer.
func plan(request string) string {
	ranFirst, ranSecond := strings.Contains(request, "echo wrong"), strings.Contains(request, "echo right")
	switch {
	case !ranFirst:
		return firstCommand
	case !ranSecond && strings.Contains(request, "the answer is wrong"):
		return secondCommand
	}
	return ""
}

func quoted(s string) string {
	data, _ := json.Marshal(s)
	return string(data)
}

func (m *mockAPI) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	request, p := string(body), r.URL.Path
	send := func(format string, args ...any) {
		data := fmt.Sprintf(format, args...)
		var event struct{ Type string }
		if _ = json.Unmarshal([]byte(data), &event); event.Type != "" {
			fmt.Fprintf(w, "event: %s\n", event.Type)
		}
		fmt.Fprintf(w, "data: %s\n\n", data)
	}
	reply := map[string]func(int32, string, func(string, ...any)){
		"messages": anthropicReply, "responses": openAIReply, "streamGenerateContent": geminiReply,
	}[p[strings.LastIndexAny(p, "/:")+1:]]
	switch key := r.Header.Get("X-Api-Key") + r.Header.Get("X-Goog-Api-Key") + strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "); {
	case r.Header.Get("Upgrade") != "":
		w.WriteHeader(http.StatusUpgradeRequired)
	case reply == nil:
		http.NotFound(w, r)
	case key != m.key || strings.Contains(request, "please fail"):
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprintf(w, `{"type":"error","error":{"type":"invalid_request_error","code":400,"message":%s}}`, quoted("the mock refuses the key "+key))
	default:
		w.Header().Set("Content-Type", "text/event-stream")
		reply(m.requests.Add(1), request, send)
	}
}

func anthropicReply(n int32, request string, send func(string, ...any)) {
	send(`{"type":"message_start","message":{"id":"msg_%d","type":"message","role":"assistant","model":"claude-sonnet-4-5","content":[],"usage":{"input_tokens":%d,"output_tokens":1}}}`, n, mockInput)
	tool, input := "Bash", `{"command":`+quoted(plan(request))+`}`
	if plan(request) == "" {
		tool, input = "StructuredOutput", finalAnswer
	}
	answered := strings.LastIndex(request, `"done":true`) > max(strings.LastIndex(request, "echo wrong"), strings.LastIndex(request, "echo right"))
	stop := "tool_use"
	if plan(request) == "" && answered {
		stop = "end_turn"
		send(`{"type":"content_block_start","index":0,"content_block":{"type":"text","text":""}}`)
		send(`{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":"That is all."}}`)
	} else {
		send(`{"type":"content_block_start","index":0,"content_block":{"type":"tool_use","id":"toolu_%d","name":%q,"input":{}}}`, n, tool)
		send(`{"type":"content_block_delta","index":0,"delta":{"type":"input_json_delta","partial_json":%s}}`, quoted(input))
	}
	send(`{"type":"content_block_stop","index":0}`)
	send(`{"type":"message_delta","delta":{"stop_reason":%q},"usage":{"output_tokens":%d}}`, stop, mockOutput)
	send(`{"type":"message_stop"}`)
}

func openAIReply(n int32, request string, send func(string, ...any)) {
	send(`{"type":"response.created","response":{"id":"resp_%d"}}`, n)
	item := fmt.Sprintf(`{"type":"message","role":"assistant","id":"msg_%d","content":[{"type":"output_text","text":%s}]}`, n, quoted(finalAnswer))
	if command := plan(request); command != "" {
		item = fmt.Sprintf(`{"type":"function_call","call_id":"call_%d","name":"exec_command","arguments":%s}`, n, quoted(`{"cmd":`+quoted(command)+`}`))
	}
	send(`{"type":"response.output_item.done","item":%s}`, item)
	send(`{"type":"response.completed","response":{"id":"resp_%d","usage":{"input_tokens":%d,"output_tokens":%d,"total_tokens":%d}}}`,
		n, mockInput, mockOutput, mockInput+mockOutput)
}

func geminiReply(_ int32, request string, send func(string, ...any)) {
	part := `{"text":` + quoted("```json\n"+finalAnswer+"\n```") + `}`
	if command := plan(request); command != "" {
		part = `{"functionCall":{"name":"run_shell_command","args":{"command":` + quoted(command) + `}}}`
	}
	send(`{"candidates":[{"content":{"role":"model","parts":[%s]},"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":%d,"candidatesTokenCount":%d,"totalTokenCount":%d}}`,
		part, mockInput, mockOutput, mockInput+mockOutput)
}
