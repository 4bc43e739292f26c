// Package filter parses the filters of postgres_changes bindings:
// column=[not.]operator.value, joined by commas.
package filter

import (
	"errors"
	"fmt"
	"strings"

	"pgrealtime/worker/internal/pgjson"
)

const (
	maxTerms = 100
	maxBytes = 1 << 20
	// maxValues keeps a filter within the parameters of one statement.
	maxValues = 30_000
)

// Term is one comparison. A row must satisfy all the terms of a filter.
type Term struct {
	Column   string
	Not      bool
	Operator string
	// Values has one value, or any number for in. For is, the value is one of
	// null, true, false and unknown.
	Values []string
}

var operators = map[string]string{
	"eq": "=", "neq": "<>", "lt": "<", "lte": "<=", "gt": ">", "gte": ">=", "in": "IN",
	"like": "LIKE", "ilike": "ILIKE", "match": "~", "imatch": "~*", "is": "IS", "isdistinct": "IS DISTINCT FROM",
}

// Parse returns the terms of a filter; an empty filter has none. An in list
// may have up to maxIn values.
func Parse(text string, maxIn int) ([]Term, error) {
	if len(text) > maxBytes || strings.ContainsRune(text, 0) {
		return nil, fmt.Errorf("a filter must be under %d bytes and hold no NUL character", maxBytes)
	}
	var terms []Term
	values := 0
	for more := strings.TrimSpace(text) != ""; more; {
		term, rest, err := parseTerm(text, maxIn)
		if err != nil {
			if len(terms) > 0 {
				return nil, fmt.Errorf("condition %d: %w; put a value that contains a comma in double quotes", len(terms)+1, err)
			}
			return nil, err
		}
		terms, values = append(terms, term), values+len(term.Values)
		if len(terms) > maxTerms || values > maxValues {
			return nil, fmt.Errorf("a filter may have at most %d conditions and %d values", maxTerms, maxValues)
		}
		if text, more = strings.CutPrefix(rest, ","); !more && rest != "" {
			return nil, fmt.Errorf("expected a comma or the end before %.20q", rest)
		}
	}
	return terms, nil
}

func parseTerm(text string, maxIn int) (t Term, rest string, err error) {
	column, quoted, text, err := word(strings.TrimLeft(text, " "), "=")
	if err != nil {
		return t, "", err
	}
	if t.Column = column; !quoted {
		t.Column = strings.TrimSpace(column)
	}
	text, found := strings.CutPrefix(text, "=")
	text, t.Not = strings.CutPrefix(text, "not.")
	operator, text, dotted := strings.Cut(text, ".")
	if t.Operator = operator; !found || !dotted || t.Column == "" {
		return t, "", errors.New("expected column=operator.value, such as room=eq.1")
	}
	if operators[operator] == "" {
		return t, "", fmt.Errorf("unknown operator %.20q; use eq, neq, lt, lte, gt, gte, in, like, ilike, match, imatch, is or isdistinct", operator)
	}
	if operator == "in" {
		t.Values, rest, err = parseList(text, maxIn)
		return t, rest, err
	}
	value, quoted, rest, err := word(text, ",")
	switch lower := strings.ToLower(value); {
	case err != nil:
	case operator == "isdistinct" && !quoted && lower == "null":
		t.Operator, t.Not, value = "is", !t.Not, lower
	case operator == "is" && (lower == "null" || lower == "true" || lower == "false" || lower == "unknown"):
		value = lower
	case operator == "is":
		err = errors.New("is takes null, true, false or unknown")
	}
	t.Values = []string{value}
	return t, rest, err
}

func parseList(text string, maxIn int) (values []string, rest string, err error) {
	malformed := errors.New("in takes a list of values in parentheses, such as in.(a,b)")
	text, more := strings.CutPrefix(text, "(")
	for more {
		value, quoted, after, err := word(strings.TrimLeft(text, " "), ",)")
		if !quoted {
			value = strings.TrimRight(value, " ")
		}
		switch {
		case err != nil:
			return nil, "", err
		case value == "" && !quoted:
			return nil, "", malformed
		case len(values) == maxIn:
			return nil, "", fmt.Errorf("in takes at most %d values (--max-in-values)", maxIn)
		}
		values, after = append(values, value), strings.TrimLeft(after, " ")
		if rest, closed := strings.CutPrefix(after, ")"); closed {
			return values, rest, nil
		}
		text, more = strings.CutPrefix(after, ",")
	}
	return nil, "", malformed
}

// word reads quoted text, or else everything up to one of the stop bytes.
func word(text, stops string) (word string, quoted bool, rest string, err error) {
	if strings.HasPrefix(text, `"`) {
		word, rest, ok := pgjson.Unquote(text)
		if !ok {
			return "", true, "", errors.New("a double quote is not closed")
		}
		return word, true, rest, nil
	}
	if end := strings.IndexAny(text, stops); end >= 0 {
		return text[:end], false, text[end:], nil
	}
	return text, false, "", nil
}

// SQL returns the term as a condition on the quoted column. parameter is given
// each value and returns the SQL that stands for it.
func (t *Term) SQL(column string, parameter func(value string) string) string {
	operand := t.Values[0] // a keyword, for is
	if t.Operator != "is" {
		parameters := make([]string, len(t.Values))
		for i, value := range t.Values {
			parameters[i] = parameter(value)
		}
		operand = "(" + strings.Join(parameters, ", ") + ")"
	}
	sql := "(" + column + " " + operators[t.Operator] + " " + operand + ")"
	if t.Not {
		return "NOT " + sql
	}
	return sql
}
