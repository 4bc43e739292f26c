package dev

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

// Welcome returns the addresses and keys of a server that listens on address,
// and commands to try. Each command works as it stands, from any folder.
func (s *Session) Welcome(ctx context.Context, address net.Addr, tls bool) string {
	server := "http://" + reachable(address)
	if tls {
		server = "https://" + reachable(address)
	}
	var text strings.Builder
	row := func(name, value string) { fmt.Fprintf(&text, "  %-14s %s\n", name, value) }

	text.WriteString("\n")
	row("API URL", server)
	row("WebSocket URL", "ws"+strings.TrimPrefix(server, "http")+"/realtime/v1/websocket")
	row("Database URL", s.DatabaseURL())
	if s.options.Secret == "" {
		row("JWT secret", s.Secret())
	} else {
		row("JWT secret", "(yours, from JWT_SECRET or --jwt-secret)")
	}
	row("Anon key", s.chat.anonKey)
	row("Service key", s.serviceKey)

	demo, err := s.chat.describe(ctx)
	for _, user := range demo.Users {
		row(user.Name+"'s token", user.Token)
	}
	if err != nil {
		fmt.Fprintf(&text, "\nCannot %v\n", err)
	} else {
		text.WriteString("\nTo see a trigger fire, paste these into other terminals.\n")
		for _, step := range s.tour(server, demo) {
			fmt.Fprintf(&text, "\n%s:\n\n    %s\n", step.purpose, shellLine(step.command))
		}
	}

	// These lines come last because a small terminal shows no more.
	fmt.Fprintf(&text, "\npgrealtime dev is ready. Watch it in a browser at %s/inspector\n", server)
	if s.options.DataDir == "" {
		text.WriteString("Ctrl-C stops everything and deletes the database. To keep it, start with --data DIR.\n\n")
	} else {
		fmt.Fprintf(&text, "Ctrl-C stops everything. The database and the keys stay in %s.\n\n", s.options.DataDir)
	}
	return text.String()
}

type step struct {
	purpose string
	command []string
}

// tour fits the example as it is now, since a kept database may have other members.
func (s *Session) tour(server string, demo Demo) []step {
	program := program()
	listen := func(user User) []string {
		return []string{program, "listen", roomTopic, "--private", "--url", server, "--token", user.Token}
	}
	var steps []step
	if i := slices.IndexFunc(demo.Users, func(user User) bool { return user.Member }); i >= 0 {
		member := demo.Users[i]
		steps = append(steps,
			step{"Listen as " + member.Name + ", a member of the room", listen(member)},
			step{"Insert a row into " + chatTable + ", whose trigger broadcasts it", []string{program, "dev", "post", member.Name, "Hello", "--url", server}},
		)
		if _, err := exec.LookPath("psql"); err == nil {
			insert := "insert into " + chatTable + " (room, body) values ('" + room + "', 'Hello from SQL')"
			steps = append(steps, step{"Any INSERT does the same", []string{"psql", s.DatabaseURL(), "-c", insert}})
		}
	}
	if i := slices.IndexFunc(demo.Users, func(user User) bool { return !user.Member }); i >= 0 {
		stranger := demo.Users[i]
		steps = append(steps, step{"Listen as " + stranger.Name + ", a stranger, and be refused", listen(stranger)})
		if s.options.Secret == "" { // The user's own secret is never printed.
			steps = append(steps, step{"Ask why", []string{
				program, "check", "--topic", roomTopic, "--database-url", s.DatabaseURL(), "--jwt-secret", s.Secret(), "--token", stranger.Token,
			}})
		}
	}
	return steps
}

// program returns this binary's full path, because another terminal may have
// another PATH. Under `go run`, the file lasts at least as long as the process.
func program() string {
	if self, err := os.Executable(); err == nil {
		return self
	}
	return "pgrealtime"
}

// reachable turns "every interface" into an address that a client can dial.
func reachable(address net.Addr) string {
	if parsed, err := netip.ParseAddrPort(address.String()); err == nil && parsed.Addr().IsUnspecified() {
		return fmt.Sprintf("127.0.0.1:%d", parsed.Port())
	}
	return address.String()
}

var plainWord = regexp.MustCompile(`^[\w./:@-]+$`)

// shellLine quotes words for sh, bash and zsh, in the most readable way that is exact.
func shellLine(words []string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		switch {
		case plainWord.MatchString(word):
			quoted[i] = word
		case !strings.ContainsAny(word, "\"$`\\!"):
			quoted[i] = `"` + word + `"`
		default:
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}
