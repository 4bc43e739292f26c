// Package rawjson takes clients' JSON apart without decoding it, so that
// payloads are relayed byte for byte. Except for Check, its functions expect
// valid JSON with no space around it.
package rawjson

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"unicode/utf8"
)

// Check returns data without the space around it, or an error that says why it
// is not JSON that every client can read. The outer levels of a protocol's envelope
// do not count towards maxDepth.
func Check(data []byte, maxDepth, envelope int) ([]byte, error) {
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return nil, errors.New("the text is not UTF-8, or has a NUL byte")
	}
	data = bytes.Trim(data, " \t\r\n")
	if len(data) > maxDepth && depth(data) > maxDepth+envelope {
		return nil, fmt.Errorf("the JSON is nested deeper than %d levels (--max-json-depth)", maxDepth)
	}
	if !json.Valid(data) {
		return nil, fmt.Errorf("the text is not JSON: %w", json.Unmarshal(data, new(json.RawMessage)))
	}
	return data, nil
}

func depth(data []byte) (deepest int) {
	for i, level := 0, 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			i = stringEnd(data, i) - 1
		case '{', '[':
			level++
			deepest = max(deepest, level)
		case '}', ']':
			level--
		}
	}
	return deepest
}

func stringEnd(data []byte, i int) int {
	for i++; i < len(data) && data[i] != '"'; i++ {
		if data[i] == '\\' {
			i++
		}
	}
	return min(i+1, len(data))
}

// next returns the first value or key at or after i, and the offset after it.
// It returns nil at the end of the enclosing object or array.
func next(data []byte, i int) ([]byte, int) {
	for i < len(data) && (data[i] <= ' ' || data[i] == ',' || data[i] == ':') {
		i++
	}
	start := i
	for level := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '"':
			if i = stringEnd(data, i) - 1; level == 0 {
				return data[start : i+1], i + 1
			}
		case c == '{' || c == '[':
			level++
		case level == 0 && (c == '}' || c == ']' || c == ',' || c <= ' '):
			if i == start {
				return nil, i
			}
			return data[start:i], i
		case c == '}' || c == ']':
			if level--; level == 0 {
				return data[start : i+1], i + 1
			}
		}
	}
	return nil, i
}

// IsObject reports whether the value is an object.
func IsObject(value []byte) bool { return len(value) > 0 && value[0] == '{' }

// IsArray reports whether the value is an array.
func IsArray(value []byte) bool { return len(value) > 0 && value[0] == '[' }

// IsNull reports whether the value is null or missing.
func IsNull(value []byte) bool { return len(value) == 0 || value[0] == 'n' }

// Elements yields the elements of an array.
func Elements(array []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for value, i := next(array, 1); value != nil && yield(value); {
			value, i = next(array, i)
		}
	}
}

// Members yields the keys and values of an object, and nothing for other values.
func Members(object []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		if !IsObject(object) {
			return
		}
		for key, i := next(object, 1); key != nil; key, i = next(object, i) {
			name, _ := String(key)
			var value []byte
			if value, i = next(object, i); !yield(name, value) {
				return
			}
		}
	}
}

// Member returns an object's value for a key, or nil. Of duplicates it returns
// the last, as JavaScript does.
func Member(object []byte, key string) (found []byte) {
	for name, value := range Members(object) {
		if name == key {
			found = value
		}
	}
	return found
}

// Without returns a copy of an object that lacks the keys.
func Without(object []byte, keys ...string) []byte {
	out := append(make([]byte, 0, len(object)), '{')
	for key, i := next(object, 1); key != nil; key, i = next(object, i) {
		var value []byte
		value, i = next(object, i)
		if name, _ := String(key); slices.Contains(keys, name) {
			continue
		}
		if len(out) > 1 {
			out = append(out, ',')
		}
		out = append(append(append(out, key...), ':'), value...)
	}
	return append(out, '}')
}

// String decodes a value if it is a string.
func String(value []byte) (text string, ok bool) {
	if len(value) < 2 || value[0] != '"' {
		return "", false
	}
	if bytes.IndexByte(value, '\\') < 0 {
		return string(value[1 : len(value)-1]), true
	}
	var decoded string
	err := json.Unmarshal(value, &decoded)
	return decoded, err == nil
}

// Bool decodes a boolean, or the string "true" or "false" in any letter case.
func Bool(value []byte) (truth, ok bool) {
	word := bytes.Trim(value, `"`)
	truth = bytes.EqualFold(word, []byte("true"))
	return truth, truth || bytes.EqualFold(word, []byte("false"))
}

// AppendString appends text as a JSON string.
func AppendString(dst []byte, text string) []byte {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c == '"' || c == '\\' || c >= utf8.RuneSelf {
			quoted, _ := json.Marshal(text) // a string always encodes
			return append(dst, quoted...)
		}
	}
	return append(append(append(dst, '"'), text...), '"')
}
