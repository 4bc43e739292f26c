package quickstart

import (
	"slices"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/examples"
	"pgrealtime/sql/localdb/testdb"
)

func TestTheDocsShowEveryRecipeAsItIs(t *testing.T) {
	t.Parallel()
	files, err := examples.Recipes.ReadDir("recipes")
	if err != nil {
		t.Fatal(err)
	}
	shown := blocks(t, "docs/recipes.md", "sql")
	if len(shown) != len(files) {
		t.Errorf("docs/recipes.md has %d blocks for %d recipes", len(shown), len(files))
	}
	for _, file := range files {
		recipe, err := examples.Recipes.ReadFile("recipes/" + file.Name())
		if err != nil || !slices.Contains(shown, string(recipe)) {
			t.Errorf("docs/recipes.md differs from %s (%v)", file.Name(), err)
		}
	}
}

// All the recipes share one database, which shows that none of them opens another's topics.
func TestRecipes(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	for _, recipe := range blocks(t, "docs/recipes.md", "sql") {
		db.Exec(t, recipe)
	}
	db.Exec(t, `insert into team_members select $1, generate_series(1, 5)`, e2e.UserA)
	db.Exec(t, `insert into team_members values ($1, 2), ($1, 3)`, e2e.UserB)
	server := e2e.Serve(t, db.URL)

	const private = `{"config": {"private": true, "broadcast": {"self": true, "ack": true}, "presence": {"enabled": true}}}`
	as := func(t *testing.T, user string) *e2e.Client {
		return server.Connect(t, e2e.Options{Key: e2e.User(user)})
	}
	refused := func(t *testing.T, reply e2e.Frame) {
		t.Helper()
		reply.Expect(t, "response.reason", `"private_unauthorized"`)
	}
	send := func(channel *e2e.Channel) e2e.Frame { return channel.Client.Reply(channel.Broadcast("hello", `{}`)) }

	t.Run("a topic per user", func(t *testing.T) {
		own := as(t, e2e.UserA).Join("user:"+e2e.UserA, private)
		refused(t, as(t, e2e.UserB).TryJoin("user:"+e2e.UserA, private).Joined)
		refused(t, send(own))
		db.Exec(t, `insert into notifications (user_id, body) values ($1, 'for B'), ($2, 'for A')`, e2e.UserB, e2e.UserA)
		own.Next("broadcast").Expect(t, "payload.body", `"for A"`)
	})

	t.Run("a topic per team", func(t *testing.T) {
		member := as(t, e2e.UserA).Join("team:1", private)
		refused(t, as(t, e2e.UserB).TryJoin("team:1", private).Joined)
		send(member).OK(t)
		member.Next("broadcast").Expect(t, "event", `"hello"`)
	})

	t.Run("presence", func(t *testing.T) {
		watcher := as(t, e2e.UserA).Join("team:2", private)
		watcher.Next("presence_state")
		as(t, e2e.UserB).Join("team:2", `{"config": {"private": true, "presence": {"key": "b"}}}`).Track(`{"busy": true}`).OK(t)
		watcher.Next("presence_diff").Expect(t, "joins.b.metas.0.busy", `true`)
	})

	t.Run("revoking at once", func(t *testing.T) {
		staying, leaving := as(t, e2e.UserA).Join("team:3", private), as(t, e2e.UserB).Join("team:3", private)
		db.Exec(t, `delete from team_members where user_id = $1 and team_id = 3`, e2e.UserB)
		db.Exec(t, `select realtime.send('{}', 'secret', 'team:3')`)
		staying.Next("broadcast").Expect(t, "event", `"secret"`)
		if frame := leaving.Next("broadcast", "phx_close"); frame.Event != "phx_close" {
			t.Errorf("a former member got %s", frame)
		}
	})

	t.Run("a read-only channel", func(t *testing.T) {
		anon := server.Connect(t, e2e.Options{}).Join("announcements", private)
		refused(t, send(anon))
		refused(t, send(as(t, e2e.UserA).Join("announcements", private)))
		send(server.Connect(t, e2e.Options{Key: e2e.Token("service_role", "")}).Join("announcements", private)).OK(t)
		anon.Next("broadcast").Expect(t, "event", `"hello"`)
	})

	t.Run("a table's changes as broadcasts", func(t *testing.T) {
		from, to := as(t, e2e.UserA).Join("team:4", private), as(t, e2e.UserA).Join("team:5", private)
		db.Exec(t, `insert into tasks (team_id, title) values (4, 'first');
			update tasks set title = 'second';
			update tasks set team_id = 5, title = 'moved';
			delete from tasks`)
		from.Next("broadcast").Expect(t, "event", `"INSERT"`).Expect(t, "payload.record.title", `"first"`)
		from.Next("broadcast").Expect(t, "payload.old_record.title", `"first"`).Expect(t, "payload.record.title", `"second"`)
		from.Next("broadcast").Expect(t, "event", `"DELETE"`).Expect(t, "payload.record", `null`)
		to.Next("broadcast").Expect(t, "payload.record.title", `"moved"`).Expect(t, "payload.old_record", `null`)
		to.Next("broadcast").Expect(t, "event", `"DELETE"`).Expect(t, "payload.old_record.title", `"moved"`)
	})

	t.Run("row changes for their owner", func(t *testing.T) {
		owner := as(t, e2e.UserA).Join("notes", `{"config": {"postgres_changes": [{"event": "*", "table": "notes"}]}}`)
		db.Exec(t, `insert into notes (owner, body) values ($1, 'of B'), ($2, 'of A')`, e2e.UserB, e2e.UserA)
		db.Exec(t, `delete from notes`)
		owner.Next("postgres_changes").Expect(t, "data.record.body", `"of A"`)
		owner.Next("postgres_changes").Expect(t, "data.old_record.body", `"of A"`)
	})
}
