package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"testing"
)

// JSON is an object, for building payloads.
type JSON = map[string]any

// Equal fails the test unless two JSON values are the same, whatever their spacing and key order.
// Numbers are compared exactly, by value.
func Equal(t testing.TB, got, want any) {
	t.Helper()
	if !Same(got, want) {
		t.Fatalf("got  %s\nwant %s", clip(encode(got)), clip(encode(want)))
	}
}

// Same reports whether Equal would pass.
func Same(a, b any) bool {
	left, leftErr := decode(encode(a))
	right, rightErr := decode(encode(b))
	return leftErr == nil && rightErr == nil && same(left, right)
}

func same(a, b any) bool {
	switch a := a.(type) {
	case JSON:
		b, ok := b.(JSON)
		for key, value := range a {
			if other, found := b[key]; !found || !same(value, other) {
				return false
			}
		}
		return ok && len(a) == len(b)
	case []any:
		b, ok := b.([]any)
		if !ok || len(a) != len(b) {
			return false
		}
		for i := range a {
			if !same(a[i], b[i]) {
				return false
			}
		}
		return true
	case json.Number:
		b, _ := b.(json.Number)
		left, leftOK := new(big.Rat).SetString(string(a))
		right, rightOK := new(big.Rat).SetString(string(b))
		return a == b || leftOK && rightOK && left.Cmp(right) == 0
	default:
		return a == b
	}
}

func encode(value any) json.RawMessage {
	switch value := value.(type) {
	case string:
		return json.RawMessage(value)
	case []byte:
		return value
	case json.RawMessage:
		return value
	}
	text, err := json.Marshal(value)
	if err != nil {
		panic(fmt.Sprintf("e2e: the test gave a value that is not JSON: %v", err))
	}
	return text
}

func decode(text []byte) (any, error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	var value any
	err := decoder.Decode(&value)
	return value, err
}

// lookup follows a path of keys and indexes joined by dots, and returns nil if it leads nowhere.
func lookup(value json.RawMessage, path string) json.RawMessage {
	if path == "" {
		return value
	}
	for step := range strings.SplitSeq(path, ".") {
		var object map[string]json.RawMessage
		if json.Unmarshal(value, &object) == nil {
			value = object[step]
			continue
		}
		var array []json.RawMessage
		index, err := strconv.Atoi(step)
		if err != nil || json.Unmarshal(value, &array) != nil || index < 0 || index >= len(array) {
			return nil
		}
		value = array[index]
	}
	return value
}

// clip keeps a failure readable when a payload is huge.
func clip(text []byte) string {
	const limit = 2000
	if len(text) > limit {
		return fmt.Sprintf("%s… (%d bytes)", text[:limit], len(text))
	}
	return string(text)
}
