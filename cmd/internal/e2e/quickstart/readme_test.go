package quickstart

import (
	"os/exec"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

// install runs the README's own command, with a GOPATH that keeps the binary out of the user's.
// It returns the environment in which the README's later commands find that binary.
func install(t *testing.T, command string) []string {
	t.Helper()
	modules := strings.TrimSpace(succeed(t, shell(t, "go env GOMODCACHE")))
	env := []string{"GOPATH=" + t.TempDir(), "GOBIN=", "GOMODCACHE=" + modules}

	// With the flags of the harness's build, all but the link is in the build cache.
	flags := "GOFLAGS=-buildvcs=false"
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		flags += " -race"
	}
	cmd := shell(t, command, append(env, flags)...)
	cmd.Dir = e2e.Root()
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", command, err, output)
	}
	return env
}

// node prepares a snippet, with dev's values in it and the client under its name in testdata/clients.
func node(t *testing.T, snippet string, dev Dev) *exec.Cmd {
	t.Helper()
	cmd := e2e.NodeCommand(t, "--input-type=module", nil)
	cmd.Stdin = strings.NewReader(strings.NewReplacer(
		"@supabase/supabase-js", "supabase-current",
		"API_URL", strconv.Quote(dev.Value(t, "API URL")),
		"ANON_KEY", strconv.Quote(dev.Value(t, "Anon key")),
		"USER_TOKEN", strconv.Quote(dev.Value(t, "alice's token")),
	).Replace(snippet))
	return cmd
}

// The commands run as they are written. Only the port differs, by way of the environment.
func TestTheREADMEWordForWord(t *testing.T) {
	t.Parallel()
	scripts := blocks(t, "README.md", "sh")
	setup, commands, shown := lines(scripts[0]), lines(scripts[1]), lines(blocks(t, "README.md", "text")[0])
	if len(setup) != 2 || len(commands) != 4 || len(shown) != 2 {
		t.Fatalf("the README has other steps than this test knows: %q, %q, %q", setup, commands, shown)
	}
	env := install(t, setup[0])
	typed := func(command string) *exec.Cmd { return shell(t, setup[1]+"\nexec "+command, env...) }

	dev := OpenDev(t, typed(commands[0]))
	dev.Expect(t, "ready")
	env = append(env, "PGREALTIME_URL="+dev.Value(t, "API URL"))

	alice := Open(t, typed(commands[1]))
	alice.Expect(t, "joined")
	succeed(t, typed(commands[2]))
	alice.Expect(t, strings.TrimSuffix(shown[0], "…"))
	fail(t, typed(commands[3]), strings.TrimSuffix(shown[1], "…"))

	app := Open(t, node(t, blocks(t, "README.md", "js")[0], dev))
	app.Expect(t, "SUBSCRIBED")
	succeed(t, typed(commands[2]))
	app.Expect(t, "\nHello\n")

	for _, command := range lines(blocks(t, "docs/inspector.md", "sh")[0]) {
		listener := Open(t, typed(command))
		listener.Expect(t, "joined")
		succeed(t, typed("pgrealtime dev post alice from the docs"))
		listener.Expect(t, `"from the docs"`)
	}
}
