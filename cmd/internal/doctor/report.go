package doctor

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
)

// Level says how much a Finding matters.
type Level string

const (
	// OK is a check that passed.
	OK Level = "ok"
	// Warning is something that works, but perhaps not as expected.
	Warning Level = "warning"
	// Error keeps the server from working, or breaks the application's writes.
	Error Level = "error"
)

// Finding is one result of a check. All but those of level OK have a Fix.
type Finding struct {
	Check   string `json:"check"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Fix     string `json:"fix,omitempty"`
}

func one(level Level, message, fix string) []Finding {
	return []Finding{{Level: level, Message: message, Fix: fix}}
}

// Report lists findings in the order of the checks.
type Report []Finding

// Failed reports whether any finding is an Error.
func (r Report) Failed() bool { return r.count(Error) > 0 }

// Print writes the findings and a summary for a person to read.
func (r Report) Print(w io.Writer) {
	for _, finding := range r {
		finding.print(w)
	}
	fmt.Fprintf(w, "\n%s, %s\n", counted(r.count(Error), "error"), counted(r.count(Warning), "warning"))
}

func (r Report) count(level Level) (n int) {
	for _, finding := range r {
		if finding.Level == level {
			n++
		}
	}
	return n
}

func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

func (f Finding) print(w io.Writer) {
	fmt.Fprintf(w, "%-8s %s: %s\n", f.Level, f.Check, printable(f.Message))
	if f.Fix != "" {
		fmt.Fprintf(w, "%-8s fix: %s\n", "", printable(f.Fix))
	}
}

// printable escapes control characters, which the name of a table may hold.
func printable(text string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}
