package jsonvalue

import (
	"encoding/json"
	"regexp"
	"strconv"
	"strings"
)

// Native decodes JSON that has been through Parse before. No data is nil.
//
// A number becomes an int if that is written in the same way. The others stay
// json.Numbers, so that 3.10 is still 3.10 when it goes into text.
func Native(data json.RawMessage) any {
	v, _ := Parse(data)
	return mapNumbers(v, func(number json.Number) any {
		n, err := strconv.Atoi(number.String())
		if err != nil || number == "-0" {
			return number
		}
		return n
	})
}

// Plain returns a copy of v to calculate with: its json.Numbers have become ints
// and float64s. Only an integer that is too large for an int stays, with all of its digits.
func Plain(v any) any {
	return mapNumbers(v, func(number json.Number) any {
		n, err := strconv.Atoi(number.String())
		if err == nil {
			return n
		}
		if !strings.ContainsAny(number.String(), ".eE") {
			return number
		}
		f, _ := number.Float64() // at worst infinite
		return f
	})
}

// Integers returns a copy of v in which whole numbers are int64s, however they were written.
func Integers(v any) any {
	return mapNumbers(v, func(number json.Number) any {
		n, ok := Whole(number.String())
		if !ok {
			return number
		}
		return n
	})
}

// WithIntegers is Integers for a text of valid JSON. All else stays as it is written, such as a key that is repeated.
func WithIntegers(text string) []byte {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	var out []byte
	copied := 0
	for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
		number, isNumber := token.(json.Number)
		whole, isWhole := Whole(number.String())
		if !isNumber || !isWhole {
			continue
		}
		end := int(decoder.InputOffset())
		out = append(out, text[copied:end-len(number)]...)
		out = strconv.AppendInt(out, whole, 10)
		copied = end
	}
	return append(out, text[copied:]...)
}

func mapNumbers(v any, f func(json.Number) any) any {
	return Map(v, func(v any) any {
		number, ok := v.(json.Number)
		if !ok {
			return v
		}
		return f(number)
	})
}

var decimal = regexp.MustCompile(`^([-+]?)([0-9]+)(?:\.([0-9]*))?(?:[eE]([-+]?[0-9]{1,9}))?$`)

// Whole reads a whole number in any of the forms that JSON Schema counts as
// one, such as 1500, 1500.0 and 1.5e3. It never rounds.
func Whole(text string) (n int64, ok bool) {
	match := decimal.FindStringSubmatch(text)
	if match == nil {
		return 0, false
	}
	sign, integer, fraction := match[1], match[2], match[3]
	exponent, _ := strconv.Atoi(match[4]) // 0 if there is none
	digits := strings.TrimRight(integer+fraction, "0")
	if digits == "" {
		return 0, true
	}
	const mostZeros = 18 // that an int64 can end with
	zeros := len(integer) + exponent - len(digits)
	if zeros < 0 || zeros > mostZeros {
		return 0, false
	}
	n, err := strconv.ParseInt(sign+digits+strings.Repeat("0", zeros), 10, 64)
	if err != nil {
		return 0, false
	}
	return n, true
}
