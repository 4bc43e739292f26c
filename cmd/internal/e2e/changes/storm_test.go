package changes

import (
	"fmt"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

// A client sends all its joins at once when it reconnects.
func TestAllTheJoinsOfAConnectionMayComeAtOnce(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.reset(t, e2e.Table, e2e.OwnerRLS)
	client := s.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)})
	var channels []*e2e.Channel
	for room := range 1000 {
		channels = append(channels, client.StartJoin(fmt.Sprint(room), joinPayload(filtered(fmt.Sprint("room=eq.", room)))))
	}
	for _, channel := range channels {
		client.Reply(channel.JoinRef).OK(t)
	}
	s.exec(t, `insert into t values (1, '$A', 999)`)
	channels[999].Next("postgres_changes").Expect(t, "data.record.id", `1`)
}

func TestManyFiltersForPostgresStillDeliver(t *testing.T) {
	t.Parallel()
	s := start(t, "--max-binding-bytes", "4KiB")
	s.reset(t, e2e.Table)
	var bindings []string
	for i := range 30 {
		bindings = append(bindings, filtered(fmt.Sprintf("body=like.%d-%%", i)))
	}
	many, one := s.subscribe(t, e2e.UserA, bindings...), s.subscribe(t, e2e.UserB, bindings[7])
	for id := range 3 {
		s.exec(t, fmt.Sprintf(`insert into t (id, body) values (%d, '7-up'), (%d, 'none')`, id, id+10))
		many.expect(t, `{"record.body": "7-up"}`)[0].Expect(t, "ids", []any{many.id(7)})
		one.expect(t, `{"record.body": "7-up"}`)
	}

	// The limit is the connection's, and a channel that leaves gives its part back.
	second := many.Client.Join("second", joinPayload(bindings...))
	refused := many.Client.TryJoin("third", joinPayload(bindings...)).Joined.Expect(t, "response.reason", `"too_many_bindings"`)
	mentions(t, refused.Text("response.message"), "--max-binding-bytes")
	second.Call("phx_leave", nil).OK(t)
	many.Client.Join("third", joinPayload(bindings...))
}
