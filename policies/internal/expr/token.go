// Package expr inspects policy expressions in the two forms that Postgres
// gives them: the fully parenthesized text of pg_get_expr, and the node tree.
// Whatever it does not recognize it treats as able to do anything.
package expr

import "strings"

// token is a word, quoted name, string, operator or bracket of some SQL.
type token struct {
	text  string
	start int
}

const operatorBytes = "+-*/<>=~!@#%^&|`?:"

func wordByte(c byte) bool {
	return c == '_' || c == '$' || c >= 0x80 || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}

// scan splits SQL into tokens. A dotted name is one token. pg_get_expr doubles
// quotes in every kind of string, so backslashes need no care.
func scan(sql string) []token {
	var tokens []token
	for i := 0; i < len(sql); {
		start, c := i, sql[i]
		switch {
		case c <= ' ':
			i++
			continue
		case c == '\'':
			i = closeQuote(sql, i)
		case c == '"' || wordByte(c):
			for i < len(sql) && (sql[i] == '"' || sql[i] == '.' || wordByte(sql[i])) {
				if sql[i] == '"' {
					i = closeQuote(sql, i)
				} else {
					i++
				}
			}
		case strings.IndexByte(operatorBytes, c) >= 0:
			for i < len(sql) && strings.IndexByte(operatorBytes, sql[i]) >= 0 {
				i++
			}
		default:
			i++
		}
		tokens = append(tokens, token{sql[start:i], start})
	}
	return tokens
}

// closeQuote returns the offset after the quoted text that starts at i.
func closeQuote(sql string, i int) int {
	quote := sql[i]
	for i++; i < len(sql); i++ {
		if sql[i] != quote {
			continue
		}
		if i++; i == len(sql) || sql[i] != quote {
			break
		}
	}
	return i
}

func (t token) name() bool {
	return t.text[0] == '"' || wordByte(t.text[0]) && (t.text[0] < '0' || t.text[0] > '9')
}

func textAt(tokens []token, i int) string {
	if i < 0 || i >= len(tokens) {
		return ""
	}
	return tokens[i].text
}

// split cuts tokens at each separator outside brackets.
func split(tokens []token, separator string) [][]token {
	var parts [][]token
	depth, start := 0, 0
	for i, t := range tokens {
		switch t.text {
		case "(", "[", "CASE":
			depth++
		case ")", "]", "END":
			depth--
		case separator:
			if depth == 0 {
				parts, start = append(parts, tokens[start:i]), i+1
			}
		}
	}
	return append(parts, tokens[start:])
}

// unwrap removes parentheses that enclose all the tokens.
func unwrap(tokens []token) []token {
	for len(tokens) > 2 && tokens[0].text == "(" && tokens[len(tokens)-1].text == ")" {
		depth := 0
		for _, t := range tokens[:len(tokens)-1] {
			switch t.text {
			case "(":
				depth++
			case ")":
				depth--
			}
			if depth == 0 {
				return tokens
			}
		}
		tokens = tokens[1 : len(tokens)-1]
	}
	return tokens
}
