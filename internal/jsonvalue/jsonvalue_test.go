package jsonvalue_test

import (
	"encoding/json"
	"fmt"
	"math/big"
	"testing"

	"pgregory.net/rapid"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/testbed"
)

func TestWholeAgreesWithExactArithmetic(t *testing.T) {
	check := func(t rapid.TB, text string) {
		exact, _ := new(big.Rat).SetString(text)
		want := exact.IsInt() && exact.Num().IsInt64()
		n, ok := jsonvalue.Whole(text)
		if ok != want || ok && n != exact.Num().Int64() {
			t.Errorf("Whole(%s) = %d, %v", text, n, ok)
		}
	}
	for _, text := range []string{
		"1500.0", "1.5e3", "15000E-1", "-0.0", "0e99", "0.5", "1.0000000000000000001",
		"9007199254740993.0", "9223372036854775807", "9223372036854775808.0", "1e18", "1e19",
	} {
		check(t, text)
	}
	numbers := rapid.StringMatching(`-?(0|[1-9][019]{0,19})(\.[005]{1,4})?([eE][-+]?[012]?[0-9])?`)
	rapid.Check(t, func(t *rapid.T) { check(t, numbers.Draw(t, "text")) })
}

func TestNumbersKeepTheirSpelling(t *testing.T) {
	const text = `[7,3.10,1500.0,1e3,-0,0.00001,12345678901234567890,1e999]`
	value := jsonvalue.Native(json.RawMessage(text))
	again, err := jsonvalue.Marshal(value)
	testbed.Check(t, err)
	testbed.Equal(t, "as text", string(again), text)
	testbed.Equal(t, "to calculate with", fmt.Sprint(jsonvalue.Plain(value)), "[7 3.1 1500 1000 0 1e-05 12345678901234567890 +Inf]")
}

func TestSyntaxErrorsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"```json\n{}\n```":          "line 1, column 1: this line is a Markdown code fence",
		"{}\n~~~\n":                 "line 2, column 1: this line is a Markdown code fence",
		"Here:\n```json\n{}\n```\n": "around a Markdown code fence",
		"{\n\"é\":\u00a01}":         "line 2, column 5: here is a no-break space (U+00A0)",
		"[1,\u200b2]":               "an invisible character (U+200B)",
		"{“a”: 1}":                  "typographic quote",
		"{'a': 1}":                  "double quotes",
		"[1, // one\n2]":            "no comments",
		"[1,\n]":                    "line 2, column 1: JSON allows no comma before ]",
		"[\"a\nb\"]":                "a string is not closed",
		"[1, 2":                     "ends early",
		"tru":                       "ends early",
		"{} {}":                     "column 4: more text follows",
		"[é]":                       "invalid character 'é'",
		" ":                         "empty",
	} {
		_, err := jsonvalue.Parse([]byte(text))
		testbed.Contains(t, fmt.Sprint(err), want)
	}
}
