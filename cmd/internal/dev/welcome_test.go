package dev

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestAShellReadsBackTheSameWords(t *testing.T) {
	t.Parallel()
	words := []string{"room:lobby", "", "/My Programs/pgrealtime", "('a', 'b')", "http://[::1]:1/?a=b&c", `it's "$HOME" \ !`, "`id`", "~", "*"}
	line := shellLine(append([]string{"printf", `%s\n`}, words...))
	output, err := exec.CommandContext(t.Context(), "sh", "-c", line).Output() //nolint:gosec // The line is the test's own.
	if err != nil {
		t.Fatal(err)
	}
	if got := strings.Split(strings.TrimSuffix(string(output), "\n"), "\n"); !slices.Equal(got, words) {
		t.Errorf("%s printed %q", line, got)
	}
}
