package rawjson

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
)

func TestCheck(t *testing.T) {
	for text, want := range map[string]string{
		`[[["[[[["]]]`: "", "\"\xff\"": "UTF-8", "{\x00}": "UTF-8", `[[[[1]]]]`: "--max-json-depth", `{"a":}`: "not JSON", ``: "not JSON",
	} {
		if _, err := Check([]byte(text), 2, 1); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

// The standard library is the oracle.
func FuzzParts(f *testing.F) {
	for _, seed := range []string{` { "a" : 1 , "me\u0074a":{"}":"\\"}, "a":[ ] } `, `[1,true ,"]",{"a":[null]},-1e5]`, `{}`, `[]`, `"\ud800"`} {
		f.Add([]byte(seed))
	}
	same := func(a json.RawMessage, b []byte) bool { return bytes.Equal(a, b) }
	f.Fuzz(func(t *testing.T, data []byte) {
		data, err := Check(data, 100, 0)
		if err != nil {
			return
		}
		var object, rest map[string]json.RawMessage
		var array []json.RawMessage
		var text string
		switch {
		case IsObject(data):
			if json.Unmarshal(data, &object) != nil || !maps.EqualFunc(object, maps.Collect(Members(data)), same) {
				t.Fatalf("the members are %q", maps.Collect(Members(data)))
			}
			delete(object, "meta")
			if cut := Without(data, "meta"); json.Unmarshal(cut, &rest) != nil || !maps.EqualFunc(object, rest, func(a, b json.RawMessage) bool { return same(a, b) }) {
				t.Fatalf("without meta it is %s", cut)
			}
		case IsArray(data):
			if json.Unmarshal(data, &array) != nil || !slices.EqualFunc(array, slices.Collect(Elements(data)), same) {
				t.Fatalf("the elements are %q", slices.Collect(Elements(data)))
			}
		case data[0] == '"':
			got, _ := String(data)
			if again, _ := String(AppendString(nil, got)); json.Unmarshal(data, &text) != nil || got != text || again != text {
				t.Fatalf("the string is %q, and then %q", got, again)
			}
		}
	})
}
