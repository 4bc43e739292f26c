package pgjson

import (
	"encoding/json"
	"testing"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"
)

var conversions = []struct {
	base       uint32
	depth      int
	text, want string
}{
	{pgtype.NumericOID, 0, "-12345678901234567890.10", `-12345678901234567890.10`},
	{pgtype.Float8OID, 1, "{1e+20,NaN,-Infinity,NULL}", `[1e+20,"NaN","-Infinity",null]`},
	{pgtype.TimestamptzOID, 0, "0044-03-15 12:00:00.5+00 BC", `"0044-03-15T12:00:00.5+00:00 BC"`},
	{pgtype.BoolOID, 1, "[0:1][1:1]={{t},{f}}", `[[true],[false]]`},
	{pgtype.TextOID, 1, `{"NULL","a\"\\",""}`, `["NULL","a\"\\",""]`},
	{pgtype.Int4OID, 2, `{"{1,2}","{}"}`, `[[1,2],[]]`},
	{pgtype.TextOID, 0, "\n", `"\u000a"`},
}

func TestAppend(t *testing.T) {
	for _, c := range conversions {
		if got := (&Type{Base: c.base, Depth: c.depth, Delimiter: ','}).Append(nil, c.text); string(got) != c.want {
			t.Errorf("%s: got %s, want %s", c.text, got, c.want)
		}
	}
}

// A column's type can change between a write and its delivery, so any text
// must give valid JSON under any type that is not JSON itself.
func FuzzAppend(f *testing.F) {
	for _, c := range conversions {
		f.Add(c.base, uint8(c.depth), false, c.text) //nolint:gosec // it is small
	}
	f.Fuzz(func(t *testing.T, base uint32, depth uint8, vector bool, text string) {
		if !utf8.ValidString(text) || base == pgtype.JSONOID || base == pgtype.JSONBOID {
			return
		}
		out := (&Type{Base: base, Depth: int(depth % 3), Delimiter: ',', Vector: vector}).Append(nil, text)
		if !json.Valid(out) || !utf8.Valid(out) {
			t.Fatalf("got %s", out)
		}
		var back string
		if err := json.Unmarshal(AppendString(nil, text), &back); err != nil || back != text {
			t.Fatalf("the string came back as %q, %v", back, err)
		}
	})
}
