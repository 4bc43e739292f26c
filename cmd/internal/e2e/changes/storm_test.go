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
