// Package textfile reads the text files that people write, however their editor saved them.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxBytes is the size of the largest file that Read takes.
const MaxBytes = 1 << 20

// Read returns a file's bytes, or says that there are too many.
func Read(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxBytes+1))
	if err == nil && len(data) > MaxBytes {
		err = fmt.Errorf("%s is larger than the limit of 1 MiB", name)
	}
	return data, err
}

// Error is a place where a file cannot be read.
type Error struct {
	Line, Column int
	Reason       string
}

func (e *Error) Error() string { return fmt.Sprintf("%d:%d: %s", e.Line, e.Column, e.Reason) }

// Decode returns data as UTF-8, with no byte-order mark and with lines that end
// in "\n". It does not guess at legacy code pages: its error is an *Error.
func Decode(data []byte) (string, error) {
	text, err := DecodeKeepingLineEnds(data)
	return lineEnds.Replace(text), err
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// DecodeKeepingLineEnds is Decode for a format in which a "\r" can be content.
func DecodeKeepingLineEnds(data []byte) (string, error) {
	var err error
	switch has := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }; {
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		data, err = utf32.UTF32(utf32.BigEndian, utf32.ExpectBOM).NewDecoder().Bytes(data)
	case has("\xff\xfe"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		data, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case has("\xfe\xff"), len(data) > 1 && data[0] == 0 && data[1] != 0:
		data, err = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	if err != nil {
		return "", &Error{1, 1, "the file is not valid UTF-16 or UTF-32; save it as UTF-8"}
	}
	text := strings.TrimLeft(string(data), "\ufeff")
	line, column := 1, 1
	for i, r := range text {
		switch {
		case r == 0:
			return "", &Error{line, column, "a NUL byte: this is not a text file"}
		case r == utf8.RuneError && !strings.HasPrefix(text[i:], "\ufffd"):
			return "", &Error{line, column, fmt.Sprintf("the byte 0x%02x is not UTF-8, and its code page is unknown; save the file as UTF-8", text[i])}
		case r == '\n', r == '\r' && !strings.HasPrefix(text[i:], "\r\n"):
			line, column = line+1, 0
		}
		column++
	}
	return text, nil
}

// ReadText is Read and Decode, with the file's name in every error.
func ReadText(name string) (string, error) {
	data, err := Read(name)
	if err != nil {
		return "", err
	}
	text, err := Decode(data)
	if bad, ok := errors.AsType[*Error](err); ok {
		return "", fmt.Errorf("%s:%w", name, bad)
	}
	return text, nil
}

var tabIndent = regexp.MustCompile(`^ *\t`)

// IsIndentedWithTab reports whether a line has a tab where YAML needs spaces.
func IsIndentedWithTab(line string) bool { return tabIndent.MatchString(line) }
