package quickstart

import (
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

// pasteable returns the commands in dev's welcome, each ready to replace a shell.
func pasteable(dev Dev) []string {
	var commands []string
	for _, match := range regexp.MustCompile(`(?m)^    (\S.*)$`).FindAllStringSubmatch(dev.Stdout.String(), -1) {
		commands = append(commands, "exec "+match[1])
	}
	return commands
}

func stop(t *testing.T, term *Terminal, signal syscall.Signal) {
	t.Helper()
	if err := term.Signal(signal); err != nil {
		t.Fatal(err)
	}
	if code := term.Wait(t); code != 0 {
		t.Errorf("exit code %d after %v", code, signal)
	}
}

// The binary is not on PATH here, as under `go run`.
func TestWhatDevPrintsCanBePastedAndCtrlCLeavesNothing(t *testing.T) {
	t.Parallel()
	temp := t.TempDir()
	cmd := e2e.Command(t, "dev")
	cmd.Dir, cmd.Env = temp, append(cmd.Env, "TMPDIR="+temp)
	dev := OpenDev(t, cmd)
	commands := pasteable(dev)
	if len(commands) < 4 {
		t.Fatalf("dev printed the commands %q", commands)
	}

	const noTools = "PATH=/nonexistent"
	member := Open(t, shell(t, commands[0], noTools))
	member.Expect(t, "joined")
	succeed(t, shell(t, commands[1], noTools))
	member.Expect(t, `"Hello"`)
	for _, psql := range commands[2 : len(commands)-2] {
		succeed(t, shell(t, psql))
		member.Expect(t, `"Hello from SQL"`)
	}
	fail(t, shell(t, commands[len(commands)-2], noTools), "private_unauthorized")
	Open(t, shell(t, commands[len(commands)-1], noTools)).Expect(t, "chat members receive")

	server := dev.Value(t, "API URL")
	fail(t, e2e.Command(t, "dev", "post", "bob", "let me in", "--url", server), "row-level security")
	fail(t, e2e.Command(t, "dev", "token", "carol", "--url", server), "alice and bob")
	Open(t, e2e.Command(t, "listen", "anywhere", "--url", server)).Expect(t, "joined")
	foreign := map[string]string{"Origin": "https://example.test"}
	if got := e2e.Fetch(t, http.MethodPost, server+"/inspector/demo/users/alice/messages", foreign, []byte(`{"body": "x"}`)); got.Status != http.StatusForbidden {
		t.Errorf("a write from another origin got %d %s", got.Status, got.Body)
	}

	stop(t, dev.Terminal, syscall.SIGINT)
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("dev left %v behind (%v)", left, err)
	}
	database, err := url.Parse(dev.Value(t, "Database URL"))
	if err != nil {
		t.Fatal(err)
	}
	if conn, err := net.Dial("tcp", database.Host); err == nil {
		_ = conn.Close()
		t.Error("Postgres still listens")
	}
}

func TestDataKeepsRowsAndKeys(t *testing.T) {
	t.Parallel()
	data := filepath.Join(t.TempDir(), "my data")
	first := OpenDev(t, e2e.Command(t, "dev", "--data", data))
	succeed(t, shell(t, pasteable(first)[1]))
	stop(t, first.Terminal, syscall.SIGHUP)

	second := OpenDev(t, e2e.Command(t, "dev", "--data", data))
	for _, name := range []string{"JWT secret", "Anon key", "Service key", "alice's token", "bob's token"} {
		if first.Value(t, name) != second.Value(t, name) {
			t.Errorf("the %s changed", name)
		}
	}
	member := Open(t, shell(t, pasteable(second)[0]))
	member.Expect(t, "joined")
	succeed(t, shell(t, pasteable(second)[1]))
	member.Expect(t, `"payload":{"id":2,`)
}

func TestATakenPortNamesTheFix(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = taken.Close() }()
	fail(t, e2e.Command(t, "dev", "--listen", taken.Addr().String()), "stop it, or add --listen 127.0.0.1:")
}

func TestBadArgumentsNameTheFix(t *testing.T) {
	t.Parallel()
	for arguments, cause := range map[string]string{
		"dev start":                 "dev --help",
		"dev post alice":            "dev post alice Hello",
		"dev --listen 4000":         "like 127.0.0.1:4000",
		"token":                     "JWT_SECRET",
		"token alice":               "--sub ID",
		"token --claims [1]":        "JSON object",
		"listen":                    "listen TOPIC",
		"listen a b":                "one topic",
		"listen a --privat":         "listen --help",
		"listen a --filter id=eq.1": "add --table",
		"listen a --url postgres://localhost/name": "http://127.0.0.1:4000",
	} {
		fail(t, e2e.Command(t, strings.Fields(arguments)...), cause)
	}
}
