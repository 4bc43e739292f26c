package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

var update = flag.Bool("update", false, "rewrite the tables of docs/flags.md")

func readDoc(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../..", name)) //nolint:gosec // a file of this repository
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func flagTables() string {
	var sections []string
	rows := map[string]string{}
	for _, f := range serverFlags() {
		name, section := f.Names()[0], f.(cli.CategorizableFlag).GetCategory()
		doc := f.(cli.DocGenerationFlag)
		value := strings.Trim(doc.GetDefaultText(), `"`)
		if name == "max-connections" {
			value = ""
		}
		if value != "" {
			value = "`" + regexp.MustCompile(`([hm])(0m)?0s$`).ReplaceAllString(value, "$1") + "`"
		}
		if rows[section] == "" {
			sections = append(sections, section)
		}
		usage := regexp.MustCompile("`\\w+`").ReplaceAllStringFunc(doc.GetUsage(), func(word string) string {
			if word == "`URL`" || word == "`URLS`" {
				return strings.Trim(word, "`")
			}
			return strings.ToLower(strings.Trim(word, "`"))
		})
		rows[section] += fmt.Sprintf("| `--%s` | %s | %s |\n", name, value, usage)
	}
	var tables strings.Builder
	for _, section := range sections {
		fmt.Fprintf(&tables, "\n## %s\n\n| Flag | Default | Meaning |\n|---|---|---|\n%s", section, rows[section])
	}
	return tables.String()
}

func TestTheFlagsPageIsCurrent(t *testing.T) {
	page := readDoc(t, "docs/flags.md")
	intro, _, _ := strings.Cut(page, "\n## ")
	want := intro + flagTables()
	if *update {
		if err := os.WriteFile("../../docs/flags.md", []byte(want), 0o600); err != nil {
			t.Fatal(err)
		}
	} else if page != want {
		t.Fatal("docs/flags.md is out of date; run: go test ./cmd/pgrealtime -run FlagsPage -update")
	}
}

func TestEveryReasonIsDocumented(t *testing.T) {
	page := readDoc(t, "docs/errors.md")
	reasons := regexp.MustCompile(`Reason = "(\w+)"`).FindAllStringSubmatch(readDoc(t, "socket/internal/hub/refusal.go"), -1)
	if len(reasons) == 0 {
		t.Fatal("the catalogue of reasons has moved")
	}
	for _, reason := range reasons {
		if !strings.Contains(page, "`"+reason[1]+"`") {
			t.Errorf("docs/errors.md lacks %s", reason[1])
		}
	}
}

func TestLinksInTheDocsResolve(t *testing.T) {
	pages, err := filepath.Glob("../../docs/*.md")
	if err != nil {
		t.Fatal(err)
	}
	punctuation := regexp.MustCompile("[^a-z0-9 _\n#-]")
	for _, page := range append(pages, "../../README.md") {
		page = strings.TrimPrefix(page, "../../")
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`).FindAllStringSubmatch(readDoc(t, page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(filepath.Join("../..", target)); err != nil { //nolint:gosec // a link of our own docs
				t.Errorf("%s links to %s, which does not exist", page, target)
			} else if link[2] != "" {
				headings := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(readDoc(t, target)), ""), " ", "-")
				if !strings.Contains(headings, "#-"+link[2]+"\n") {
					t.Errorf("%s links to the heading %s, which %s lacks", page, link[2], target)
				}
			}
		}
	}
}
