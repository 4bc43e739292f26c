package expr

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var attributePattern = regexp.MustCompile(`:varattno (-?\d+)`)

// Attributes returns the attribute numbers that a node tree names, of whatever
// table. Zero stands for a whole row.
func Attributes(tree string) []int {
	var numbers []int
	for _, match := range attributePattern.FindAllStringSubmatch(tree, -1) {
		if n, err := strconv.Atoi(match[1]); err == nil && !slices.Contains(numbers, n) {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

// ReadsRelation reports whether a node tree selects from a table or view.
func ReadsRelation(tree string) bool { return strings.Contains(tree, ":relid ") }

// ReadsOnlySettings reports whether the body of a SQL function is as plain as
// auth.uid(): settings, casts and JSON fields.
func ReadsOnlySettings(body string) bool {
	tokens := scan(strings.ToLower(body))
	for i, t := range tokens {
		if t.text[0] != '\'' && (strings.Contains(t.text, "--") || strings.Contains(t.text, "/*")) { // scan knows no comments
			return false
		}
		if !t.name() || textAt(tokens, i-1) == "as" {
			continue
		}
		switch strings.Trim(strings.TrimPrefix(t.text, "pg_catalog."), `"`) {
		case "select", "return", "begin", "atomic", "end", "as", "true", "false", "null",
			"coalesce", "nullif", "current_setting", "text", "uuid", "json", "jsonb":
		default:
			return false
		}
	}
	return len(tokens) > 0
}

// Hoist makes Postgres call the given argumentless functions once per
// statement rather than once per row. COALESCE keeps "= ANY (f())" from
// turning into a comparison with a subquery.
func Hoist(sql string, functions map[string]bool) string {
	var out strings.Builder
	tokens, done := scan(sql), 0
	// Inside a subquery the call is already cheap, or is an index condition.
	depth, subquery := 0, -1
	for i, t := range tokens {
		switch {
		case t.text == "(":
			depth++
		case t.text == ")":
			if depth--; depth < subquery {
				subquery = -1
			}
		case t.text == "SELECT" && subquery < 0:
			subquery = depth
		case subquery < 0 && functions[t.text] && textAt(tokens, i+1) == "(" && textAt(tokens, i+2) == ")":
			out.WriteString(sql[done:t.start] + "COALESCE((SELECT " + t.text + "()))")
			done = tokens[i+2].start + 1
		}
	}
	return out.String() + sql[done:]
}

// Equality compares a column with a value that depends on the claims alone.
type Equality struct{ Column, Value string }

// Equalities returns comparisons of which at least one holds wherever the
// expression is true, or nil if it finds no such set. It considers only exact
// columns, and values that call only the claims functions.
func Equalities(sql string, exact func(column string, asText bool) bool, claims map[string]bool) []Equality {
	return finder{sql, exact, claims}.equalities(scan(sql))
}

type finder struct {
	sql    string
	exact  func(string, bool) bool
	claims map[string]bool
}

func (f finder) equalities(tokens []token) []Equality {
	if tokens = unwrap(tokens); len(tokens) == 0 || len(split(tokens, "SELECT")) > 1 {
		return nil
	}
	if terms := split(tokens, "OR"); len(terms) > 1 {
		var all []Equality
		for _, term := range terms {
			some := f.equalities(term)
			if some == nil {
				return nil
			}
			all = append(all, some...)
		}
		return all
	}
	if terms := split(tokens, "AND"); len(terms) > 1 {
		// A comparison with the claims tells users apart; one with a constant does not.
		var best []Equality
		for _, term := range terms {
			if some := f.equalities(term); some != nil && (best == nil || !strings.Contains(best[0].Value, "(")) {
				best = some
			}
		}
		return best
	}
	if column, ok := f.column(tokens); ok && len(tokens) == 1 {
		return []Equality{{column, "true"}}
	}
	if sides := split(tokens, "="); len(sides) == 2 {
		for i, side := range sides {
			if column, ok := f.column(side); ok && f.claimsOnly(sides[1-i]) {
				first, last := sides[1-i][0], sides[1-i][len(sides[1-i])-1]
				return []Equality{{column, f.sql[first.start : last.start+len(last.text)]}}
			}
		}
	}
	return nil
}

// column recognizes an exact column, bare or cast to text.
func (f finder) column(tokens []token) (string, bool) {
	asText := len(tokens) == 5 && tokens[0].text == "(" && tokens[2].text == ")" && tokens[3].text == "::" && tokens[4].text == "text"
	if asText {
		tokens = tokens[1:2]
	}
	if len(tokens) != 1 || !tokens[0].name() {
		return "", false
	}
	name := tokens[0].text
	if name[0] == '"' && len(name) > 1 {
		name = strings.ReplaceAll(name[1:len(name)-1], `""`, `"`)
	} else if name == "true" || name == "false" || name != strings.ToLower(name) { // a keyword
		return "", false
	}
	return name, f.exact(name, asText)
}

func (f finder) claimsOnly(tokens []token) bool {
	for i, t := range tokens {
		switch before, after := textAt(tokens, i-1), textAt(tokens, i+1); {
		case !t.name(), before == "AS":
		case before == "::":
			if !slices.Contains([]string{"text", "uuid", "json", "jsonb", "smallint", "integer", "bigint", "boolean"}, t.text) {
				return false
			}
		case after == "(" && (f.claims[t.text] || t.text == "NULLIF" || t.text == "COALESCE"):
		case after == "(" && t.text == "current_setting" && strings.HasPrefix(textAt(tokens, i+2), "'request."):
		case t.text != "SELECT" && t.text != "AS" && t.text != "true" && t.text != "false":
			return false
		}
	}
	return len(tokens) > 0
}
