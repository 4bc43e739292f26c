package filter

import (
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

var parsed = map[string]string{
	``:                             `[]`,
	`a=eq.1.5`:                     `[{"a" false "eq" ["1.5"]}]`,
	`a=eq.`:                        `[{"a" false "eq" [""]}]`,
	`a=not.like.x%, b c=is.NULL`:   `[{"a" true "like" ["x%"]} {"b c" false "is" ["null"]}]`,
	`"a=b"=eq."x,\"y\\"`:           `[{"a=b" false "eq" ["x,\"y\\"]}]`,
	`a=in.(red, "b)," ,""),b=gt.1`: `[{"a" false "in" ["red" "b)," ""]} {"b" false "gt" ["1"]}]`,
	`a=isdistinct.null`:            `[{"a" true "is" ["null"]}]`,
	`a=isdistinct."null"`:          `[{"a" false "isdistinct" ["null"]}]`,
	`a=eq.'); drop table t; --`:    `[{"a" false "eq" ["'); drop table t; --"]}]`,
}

var refused = map[string]string{
	`a`: "column=operator.value", `=eq.1`: "column=operator.value", `a=eq`: "column=operator.value", `a=eq.1,`: "condition 2",
	`a=eq.x,y`: "double quotes", `a=equals.1`: "unknown operator", `a=is.maybe`: "null, true", `a=eq."x`: "not closed",
	`a=eq."x"y`: "comma", `a=in.1`: "parentheses", `a=in.()`: "parentheses", `a=in.(1,2`: "parentheses",
	`a=in.(1,2,3,4)`: "--max-in-values", "a=eq.\x00": "NUL",
}

func TestParse(t *testing.T) {
	for text, want := range parsed {
		terms, err := Parse(text, 3)
		var printed []string
		for _, term := range terms {
			printed = append(printed, fmt.Sprintf("{%q %t %q %q}", term.Column, term.Not, term.Operator, term.Values))
		}
		if got := fmt.Sprint(printed); err != nil || got != want {
			t.Errorf("%s: got %s, %v", text, got, err)
		}
	}
	for text, want := range refused {
		if _, err := Parse(text, 3); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: want an error that mentions %q, got %v", text, want, err)
		}
	}
}

func quote(text string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text) + `"`
}

var onlyOurSQL = regexp.MustCompile(`^(NOT )?\(c [A-Z =<>~*]+ (null|true|false|unknown|\(\$(, \$)*\))\)$`)

// What parses must parse to the same when it is spelled with quotes, and none
// of its text may reach the SQL.
func FuzzParse(f *testing.F) {
	for text := range parsed {
		f.Add(text)
	}
	for text := range refused {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		terms, err := Parse(text, 10)
		if err != nil {
			return
		}
		var spelled []string
		for _, term := range terms {
			if sql := term.SQL("c", func(string) string { return "$" }); !onlyOurSQL.MatchString(sql) {
				t.Fatalf("the SQL is %s", sql)
			}
			var values []string
			for _, value := range term.Values {
				values = append(values, quote(value))
			}
			operator, operand := term.Operator, strings.Join(values, ",")
			if operator == "in" {
				operand = "(" + operand + ")"
			}
			if term.Not {
				operator = "not." + operator
			}
			spelled = append(spelled, quote(term.Column)+"="+operator+"."+operand)
		}
		if again, err := Parse(strings.Join(spelled, ","), 10); err != nil || !reflect.DeepEqual(again, terms) {
			t.Fatalf("%v became %v, %v", terms, again, err)
		}
	})
}
