package main

import (
	"context"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
	"go.uber.org/goleak"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(testdb.Main(m)) }

func parseSettings(args ...string) (s settings, err error) {
	command := serveCommand()
	command.Action = func(c *cli.Context) error {
		s, err = readSettings(c)
		return err
	}
	explainUsageErrors([]*cli.Command{command})
	err = (&cli.App{Commands: []*cli.Command{command}}).Run(append([]string{"pgrealtime", "serve"}, args...))
	return s, err
}

func TestABadFlagIsNamed(t *testing.T) {
	for _, flag := range []string{
		"--slot=sometimes", "--max-message-bytes=lots", "--max-row-bytes=0", "--max-history-bytes=9999999999GiB", "--max-channels=0",
		"--idle-timeout=0s", "--resume-window=-1s", "--pool-size=1", "--log-level=loud", "--log-format=xml",
	} {
		name, _, _ := strings.Cut(flag[1:], "=")
		if _, err := parseSettings(flag); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got %v", flag, err)
		}
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int{"123": 123, "64KiB": 64 << 10, "4mib": 4 << 20, "2 MB": 2e6} {
		if s, err := parseSettings("--max-message-bytes", text); err != nil || s.socket.MaxMessageBytes != want {
			t.Errorf("%s: got %d, %v", text, s.socket.MaxMessageBytes, err)
		}
	}
}

func TestServeLeavesNoGoroutineBehind(t *testing.T) {
	db := testdb.New(t)
	db.Exec(t, e2e.Table+e2e.OwnerRLS+e2e.Members+`insert into members values ('room', '`+e2e.UserA+`')`)
	s, err := parseSettings("--database-url", db.URL, "--jwt-secret", e2e.Secret, "--listen", "127.0.0.1:0", "--log-level", "error")
	if err != nil {
		t.Fatal(err)
	}
	before := goleak.IgnoreCurrent()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	address, done := make(chan string, 1), make(chan error, 1)
	go func() { done <- serve(ctx, s, func(a net.Addr) { address <- a.String() }) }()
	server := &e2e.Server{}
	select {
	case server.Addr = <-address:
	case err := <-done:
		t.Fatal(err)
	}

	client := server.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)})
	room := client.Join("room", `{"config": {"private": true, "presence": {}, "postgres_changes": [{"table": "t"}]}}`)
	room.Track(`{}`).OK(t)
	db.Exec(t, `insert into t values (1, '`+e2e.UserA+`')`)
	room.Next("postgres_changes")
	stop()
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	client.WaitClosed()
	goleak.VerifyNone(t, before)
}
