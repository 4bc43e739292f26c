package channels

import (
	"encoding/json"
	"maps"
	"slices"
	"testing"

	"github.com/google/uuid"

	"pgrealtime/cmd/internal/e2e"
)

type presences map[string]struct{ Metas []e2e.JSON }

// roster follows a channel's presence as a client does, and fails on a diff that does not fit it.
type roster struct {
	ch    *e2e.Channel
	metas map[string][]e2e.JSON
}

func parsePresences(t *testing.T, text []byte) presences {
	t.Helper()
	var parsed presences
	if err := json.Unmarshal(text, &parsed); err != nil || parsed == nil {
		t.Fatalf("%s does not have the shape of presences: %v", text, err)
	}
	return parsed
}

func watch(t *testing.T, ch *e2e.Channel) *roster {
	t.Helper()
	first := ch.Next("presence_state", "presence_diff")
	if first.Event != "presence_state" {
		t.Fatalf("want presence_state first, got %s", first)
	}
	r := &roster{ch: ch, metas: map[string][]e2e.JSON{}}
	r.add(t, parsePresences(t, first.Payload))
	return r
}

func (r *roster) find(key string, meta e2e.JSON) int {
	return slices.IndexFunc(r.metas[key], func(known e2e.JSON) bool { return known["phx_ref"] == meta["phx_ref"] })
}

func (r *roster) add(t *testing.T, joins presences) {
	t.Helper()
	for key, presence := range joins {
		for _, meta := range presence.Metas {
			if ref, _ := meta["phx_ref"].(string); ref == "" || r.find(key, meta) >= 0 {
				t.Fatalf("%q joins with a missing or repeated phx_ref: %v", key, meta)
			}
			r.metas[key] = append(r.metas[key], meta)
		}
	}
}

// step applies the next diff and returns it.
func (r *roster) step(t *testing.T) e2e.Frame {
	t.Helper()
	diff := r.ch.Next("presence_diff")
	r.add(t, parsePresences(t, diff.Get("joins")))
	for key, presence := range parsePresences(t, diff.Get("leaves")) {
		for _, meta := range presence.Metas {
			i := r.find(key, meta)
			if i < 0 {
				t.Fatalf("%q leaves without having joined: %s", key, diff)
			}
			if r.metas[key] = slices.Delete(r.metas[key], i, i+1); len(r.metas[key]) == 0 {
				delete(r.metas, key)
			}
		}
	}
	return diff
}

// until applies diffs until the state, as {key: [payloads in any order]}, is the wanted one.
func (r *roster) until(t *testing.T, want any) {
	t.Helper()
	var wanted map[string][]e2e.JSON
	text, isText := want.(string)
	if !isText {
		text = string(must(json.Marshal(want)))
	}
	if err := json.Unmarshal([]byte(text), &wanted); err != nil {
		t.Fatal(err)
	}
	for !e2e.Same(payloads(r.metas), payloads(wanted)) {
		r.step(t)
	}
}

func payloads(state map[string][]e2e.JSON) map[string][]string {
	texts := map[string][]string{}
	for key, metas := range state {
		for _, meta := range metas {
			payload := maps.Clone(meta)
			delete(payload, "phx_ref")
			delete(payload, "phx_ref_prev")
			texts[key] = append(texts[key], string(must(json.Marshal(payload))))
		}
		slices.Sort(texts[key])
	}
	return texts
}

func present(key string) e2e.JSON {
	return e2e.JSON{"config": e2e.JSON{"presence": e2e.JSON{"enabled": true, "key": key}}}
}

func TestPresence(t *testing.T) {
	t.Parallel()
	s := start(t)
	join := func(t *testing.T, key string) *e2e.Channel { return s.anon(t).Join(t.Name(), present(key)) }

	for _, version := range versions {
		t.Run("the state follows the reply on "+version, func(t *testing.T) {
			join(t, "early").Track(`{"n": 1}`).OK(t)
			ch := s.Connect(t, e2e.Options{Version: version}).StartJoin("realtime:"+t.Name(), present("late"))
			if first := ch.Next(); first.Event != "phx_reply" {
				t.Fatalf("want the reply first, got %s", first)
			}
			r := watch(t, ch)
			r.until(t, `{"early": [{"n": 1}]}`)
			ch.Track(`{"n": 2}`).OK(t)
			r.until(t, `{"early": [{"n": 1}], "late": [{"n": 2}]}`)
		})
	}

	t.Run("on where enabled is absent", func(t *testing.T) {
		for _, presence := range []string{`{}`, `{"key": "k"}`} {
			s.anon(t).Join(t.Name(), `{"config": {"presence": `+presence+`}}`).Next("presence_state").Expect(t, "", `{}`)
		}
	})

	t.Run("tracking without enabling", func(t *testing.T) {
		r := watch(t, join(t, "watcher"))
		hidden := s.anon(t).Join(t.Name(), `{"config": {"presence": {"enabled": false, "key": "k"}}}`)
		r.ch.Track(`{}`).OK(t)
		r.until(t, `{"watcher": [{}]}`)
		r.ch.Broadcast("marker", `{}`)
		hears(t, hidden, "marker")
		unheard(t, hidden.Client, "presence_state", "presence_diff")
		hidden.Track(`{"n": 1}`).OK(t)
		r.until(t, `{"watcher": [{}], "k": [{"n": 1}]}`)
	})

	for _, way := range []struct{ event, track, untrack string }{
		{"presence", `{"type": "presence", "event": "track", "payload": {"n": 1}}`, `{"type": "presence", "event": "untrack"}`},
		{"presence_diff", `{"action": "track", "data": {"n": 1}}`, `{"action": "untrack"}`},
	} {
		t.Run("track and untrack by "+way.event, func(t *testing.T) {
			r, ch := watch(t, join(t, "watcher")), join(t, "k")
			ch.Call(way.event, way.untrack).OK(t)
			ch.Call(way.event, way.track).OK(t)
			r.until(t, `{"k": [{"n": 1}]}`)
			ch.Call(way.event, way.untrack).OK(t)
			r.step(t).Expect(t, "joins", `{}`).Expect(t, "leaves.k.metas.0.n", `1`)
		})
	}

	t.Run("tracking again is one diff", func(t *testing.T) {
		r, ch := watch(t, join(t, "watcher")), join(t, "k")
		ch.Track(`{"n": 1}`).OK(t)
		first := r.step(t).Expect(t, "leaves", `{}`).Get("joins.k.metas.0.phx_ref")
		ch.Track(`{"n": 2}`).OK(t)
		r.step(t).Expect(t, "joins.k.metas.0.n", `2`).Expect(t, "joins.k.metas.0.phx_ref_prev", first).Expect(t, "leaves.k.metas.0.phx_ref", first)
	})

	t.Run("the payload is an object", func(t *testing.T) {
		ch := join(t, "k")
		for _, payload := range []string{`[]`, `"text"`, `1`} {
			mentions(t, refused(t, ch.Track(payload), ""), "object")
		}
		refused(t, ch.Call("presence", `{"event": "dance"}`), "")
		join(t, "watcher").Next("presence_state").Expect(t, "", `{}`)
	})

	t.Run("phx_ref cannot be set", func(t *testing.T) {
		r, ch := watch(t, join(t, "watcher")), join(t, "k")
		if ch.Track(`{"phx_ref": "forged", "phx_r\u0065f": "forged", "phx_ref_prev": "forged"}`).Text("status") != "ok" {
			ch.Track(`{}`).OK(t)
		}
		if diff := r.step(t); diff.Text("joins.k.metas.0.phx_ref") == "forged" || diff.Text("joins.k.metas.0.phx_ref_prev") == "forged" {
			t.Errorf("got %s", diff)
		}
	})

	t.Run("an empty key becomes a UUID", func(t *testing.T) {
		r := watch(t, join(t, "watcher"))
		join(t, "").Track(`{}`).OK(t)
		s.anon(t).Join(t.Name(), `{}`).Track(`{}`).OK(t)
		for len(r.metas) < 2 {
			r.step(t)
		}
		for key := range r.metas {
			if err := uuid.Validate(key); err != nil {
				t.Errorf("%q: %v", key, err)
			}
		}
	})

	t.Run("any string is a key", func(t *testing.T) {
		const key = "\"}\\ 鍵\n"
		r := watch(t, join(t, "watcher"))
		join(t, key).Track(`{}`).OK(t)
		r.until(t, e2e.JSON{key: []e2e.JSON{{}}})
	})

	t.Run("every way out is a leave", func(t *testing.T) {
		r := watch(t, join(t, "watcher"))
		for _, leave := range []func(*e2e.Channel){
			func(ch *e2e.Channel) { ch.Push("phx_leave", nil) },
			func(ch *e2e.Channel) { ch.Client.Close() },
			func(ch *e2e.Channel) { ch.Client.Join(ch.Topic, present("k")) },
			func(ch *e2e.Channel) { ch.Push("access_token", `{"access_token": "not-a-token"}`) },
		} {
			ch := join(t, "k")
			ch.Track(`{}`).OK(t)
			r.until(t, `{"k": [{}]}`)
			leave(ch)
			r.until(t, `{}`)
		}
	})

	t.Run("a crowd that tracks at once agrees", func(t *testing.T) {
		want := e2e.JSON{}
		var channels []*e2e.Channel
		for _, key := range numbered(1, 20) {
			ch := s.anon(t).StartJoin(t.Name(), present(key))
			for n := range 3 {
				ch.Push("presence", e2e.JSON{"event": "track", "payload": e2e.JSON{"n": n}})
			}
			want[key] = []e2e.JSON{{"n": 2}}
			channels = append(channels, ch)
		}
		for _, ch := range channels {
			watch(t, ch).until(t, want)
		}
	})
}
