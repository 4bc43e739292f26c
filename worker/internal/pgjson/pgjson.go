// Package pgjson turns Postgres's text form of a value into the JSON that
// to_jsonb gives. It expects the ISO date style and the time zone UTC.
package pgjson

import (
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// Type says how to convert the values of a Postgres type.
type Type struct {
	Name string // pg_type.typname
	// Base is the type that is left under all domains and arrays.
	Base uint32
	// Depth counts the array types above Base. A domain lets them nest.
	Depth     int
	Delimiter byte
	// Vector is set for int2vector and oidvector, which have no braces.
	Vector bool
	// Opaque is set for composites and types with a cast to json. Only Postgres
	// can convert them; Append gives their text.
	Opaque bool
}

// Append appends the JSON of a value that is not NULL.
func (t *Type) Append(dst []byte, text string) []byte {
	if t.Opaque {
		return AppendString(dst, text)
	}
	return t.append(dst, text, t.Depth)
}

func (t *Type) append(dst []byte, text string, depth int) []byte {
	if depth > 0 {
		literal := text
		if t.Vector && depth == 1 {
			literal = "{" + strings.ReplaceAll(text, " ", ",") + "}"
		} else if strings.HasPrefix(text, "[") { // bounds, which JSON drops
			_, literal, _ = strings.Cut(text, "=")
		}
		if out, rest, ok := t.appendArray(dst, literal, depth, 1); ok && rest == "" {
			return out
		}
		return AppendString(dst, text)
	}
	switch t.Base {
	case pgtype.BoolOID:
		if text == "t" {
			return append(dst, "true"...)
		}
		return append(dst, "false"...)
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.Float4OID, pgtype.Float8OID, pgtype.NumericOID:
		if number(text) { // NaN and Infinity are strings
			return append(dst, text...)
		}
	case pgtype.JSONOID, pgtype.JSONBOID:
		return append(dst, text...)
	case pgtype.TimestamptzOID:
		text = strings.Replace(text, "+00", "+00:00", 1)
		fallthrough
	case pgtype.TimestampOID:
		text = strings.Replace(text, " ", "T", 1)
	}
	return AppendString(dst, text)
}

func number(text string) bool {
	digits := func() bool {
		before := len(text)
		for text != "" && '0' <= text[0] && text[0] <= '9' {
			text = text[1:]
		}
		return len(text) < before
	}
	skip := func(set string) bool {
		found := text != "" && strings.IndexByte(set, text[0]) >= 0
		if found {
			text = text[1:]
		}
		return found
	}
	skip("-")
	if !skip("0") && !digits() || skip(".") && !digits() {
		return false
	}
	if skip("e") {
		skip("+-")
		return digits() && text == ""
	}
	return text == ""
}

// maxDimensions is Postgres's own limit.
const maxDimensions = 6

// appendArray converts the array literal at the start of text.
func (t *Type) appendArray(dst []byte, text string, depth, dimension int) (_ []byte, rest string, ok bool) {
	if text, ok = strings.CutPrefix(text, "{"); !ok || dimension > maxDimensions {
		return dst, "", false
	}
	dst = append(dst, '[')
	for first := true; !strings.HasPrefix(text, "}"); first = false {
		if !first {
			if text == "" || text[0] != t.Delimiter {
				return dst, "", false
			}
			dst, text = append(dst, ','), text[1:]
		}
		var element string
		switch {
		case strings.HasPrefix(text, "{"):
			dst, text, ok = t.appendArray(dst, text, depth, dimension+1)
		case strings.HasPrefix(text, `"`):
			element, text, ok = Unquote(text)
			dst = t.append(dst, element, depth-1)
		default:
			end := strings.IndexAny(text, string([]byte{t.Delimiter, '}'}))
			if end <= 0 {
				return dst, "", false
			}
			if element, text = text[:end], text[end:]; element == "NULL" {
				dst = append(dst, "null"...)
			} else {
				dst = t.append(dst, element, depth-1)
			}
		}
		if !ok {
			return dst, "", false
		}
	}
	return append(dst, ']'), text[1:], true
}

// Unquote reads the double-quoted text, with backslash escapes, at the start
// of s.
func Unquote(s string) (text, rest string, ok bool) {
	var out []byte
	for i := 1; i < len(s); i++ {
		if s[i] == '"' {
			return string(out), s[i+1:], true
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		out = append(out, s[i])
	}
	return "", "", false
}

// AppendString appends s, which must be UTF-8, as a JSON string.
func AppendString(dst []byte, s string) []byte {
	const digits = "0123456789abcdef"
	dst = append(dst, '"')
	start := 0
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			dst, start = append(append(dst, s[start:i]...), '\\', c), i+1
		case c < ' ':
			dst, start = append(append(dst, s[start:i]...), '\\', 'u', '0', '0', digits[c>>4], digits[c&15]), i+1
		}
	}
	return append(append(dst, s[start:]...), '"')
}
