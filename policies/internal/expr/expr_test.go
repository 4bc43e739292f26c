package expr

import (
	"fmt"
	"strings"
	"testing"
)

var claims = map[string]bool{"auth.uid": true, "auth.jwt": true}

func exact(column string, _ bool) bool { return column != "price" }

var equalityCases = map[string]string{
	`(owner = auth.uid())`:                                 `[{owner auth.uid()}]`,
	`(( SELECT auth.uid() AS uid) = "Ow""ner")`:            `[{Ow"ner ( SELECT auth.uid() AS uid)}]`,
	`((owner)::text = (auth.jwt() ->> 'sub'::text))`:       `[{owner (auth.jwt() ->> 'sub'::text)}]`,
	`(public OR (owner = auth.uid()))`:                     `[{public true} {owner auth.uid()}]`,
	`((status = 'a OR b'::text) AND (owner = auth.uid()))`: `[{owner auth.uid()}]`,

	`true`:                                                          `[]`,
	`(NOT (owner = auth.uid()))`:                                    `[]`,
	`((owner = auth.uid()) IS NOT TRUE)`:                            `[]`,
	`((owner = auth.uid()) = flag)`:                                 `[]`,
	`(owner = author)`:                                              `[]`,
	`(price = 1)`:                                                   `[]`,
	`(owner = public.boss())`:                                       `[]`,
	`(owner = ANY (ARRAY[auth.uid()]))`:                             `[]`,
	`(owner = (CURRENT_USER)::text)`:                                `[]`,
	`(day = (now())::text)`:                                         `[]`,
	`(owner = ( SELECT m.id FROM m))`:                               `[]`,
	`(owner = current_setting('x'::text))`:                          `[]`,
	`((owner = auth.uid()) OR (room > 1))`:                          `[]`,
	`( SELECT ((a = 1) AND (b = 1)) FROM m)`:                        `[]`,
	`(EXISTS ( SELECT 1 FROM m WHERE (owner = auth.uid())))`:        `[]`,
	`CASE WHEN (a = 1) THEN (owner = auth.uid()) ELSE true END`:     `[]`,
	`(name = ((auth.jwt() ->> 'n'::text) COLLATE public.any_case))`: `[]`,
}

func TestEqualities(t *testing.T) {
	for sql, want := range equalityCases {
		if got := fmt.Sprint(Equalities(sql, exact, claims)); got != want {
			t.Errorf("%s: got %s, want %s", sql, got, want)
		}
	}
}

func TestHoistLeavesStringsAndSubqueries(t *testing.T) {
	got := Hoist(`((a = 'auth.uid()') AND (b IN ( SELECT auth.uid() AS uid)) AND (c = auth.uid()) AND (d = x.auth.uid()))`, claims)
	want := `((a = 'auth.uid()') AND (b IN ( SELECT auth.uid() AS uid)) AND (c = COALESCE((SELECT auth.uid()))) AND (d = x.auth.uid()))`
	if got != want {
		t.Errorf("got %s", got)
	}
}

func TestReadsOnlySettings(t *testing.T) {
	for body, want := range map[string]bool{
		`select coalesce(nullif(current_setting('request.jwt.claim.sub', true), ''), (current_setting('request.jwt.claims', true)::jsonb ->> 'sub'))::uuid`: true,
		`select id from users`:   false,
		`select lookup()`:        false,
		`select (table t)::text`: false,
		// These would hide the rest from a scanner that took the quote for a string's start.
		"select 1 -- '\n from t":  false,
		`select /* ' */ 1 from t`: false,
		`select $$'$$ from t`:     false,
	} {
		if ReadsOnlySettings(body) != want {
			t.Errorf("%s: want %t", body, want)
		}
	}
}

func FuzzExpression(f *testing.F) {
	for sql := range equalityCases {
		f.Add(sql)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		if Hoist(sql, nil) != sql {
			t.Fatal("Hoist changed text in which it had nothing to hoist")
		}
		Hoist(sql, claims)
		ReadsOnlySettings(sql)
		for _, e := range Equalities(sql, exact, claims) {
			if e.Value != "true" && !strings.Contains(sql, e.Value) {
				t.Fatalf("%q is not part of the expression", e.Value)
			}
		}
	})
}
