package channels

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

// eventPath is the path that sends one event to the test's topic.
func eventPath(t *testing.T, event string) string {
	return "/api/broadcast/" + url.PathEscape(t.Name()) + "/events/" + url.PathEscape(event)
}

func message(t *testing.T, event string, private bool) e2e.JSON {
	return e2e.JSON{"topic": t.Name(), "event": event, "payload": e2e.JSON{"n": 1}, "private": private}
}

func batch(messages ...e2e.JSON) e2e.JSON { return e2e.JSON{"messages": messages} }

func accepted(t *testing.T, response e2e.Response) {
	t.Helper()
	if response.Status != http.StatusAccepted || !e2e.Same(response.Body, `{"message": "ok"}`) {
		t.Fatalf("want 202, got %d %s", response.Status, response.Body)
	}
}

func TestREST(t *testing.T) {
	t.Parallel()
	s := start(t)
	anon, member, stranger := e2e.Token("anon", ""), e2e.User(e2e.UserA), e2e.User(e2e.UserB)
	post := func(t *testing.T, path, contentType, body string) e2e.Response {
		return e2e.Fetch(t, http.MethodPost, s.URL(path), map[string]string{"apikey": anon, "Content-Type": contentType}, []byte(body))
	}

	for _, base := range []string{"", "/realtime/v1"} {
		t.Run("both forms under "+base+"/api", func(t *testing.T) {
			channels := []*e2e.Channel{s.anon(t).Join(t.Name(), public), s.Connect(t, e2e.Options{Version: e2e.V1}).Join("realtime:"+t.Name(), public)}
			prefixed := e2e.JSON{"topic": "realtime:" + t.Name(), "event": "second", "payload": e2e.JSON{}}
			accepted(t, s.Post(t, base+"/api/broadcast", anon, batch(message(t, "first", false), prefixed)))
			accepted(t, post(t, base+eventPath(t, "a/b %2F?é"), "application/json; charset=utf-8", `[1, 2]`))
			for _, ch := range channels {
				hears(t, ch, "first").Expect(t, "payload", `{"n": 1}`).Expect(t, "type", `"broadcast"`)
				hears(t, ch, "second", "a/b %2F?é").Expect(t, "payload", `[1, 2]`)
			}
		})

		t.Run("CORS under "+base+"/api", func(t *testing.T) {
			const origin = "https://app.example.test"
			for _, path := range []string{base + "/api/broadcast", base + eventPath(t, "e")} {
				asked := []string{"apikey", "authorization", "content-type", "x-client-info"}
				preflight := e2e.Fetch(t, http.MethodOptions, s.URL(path), map[string]string{
					"Origin": origin, "Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": strings.Join(asked, ","),
				}, nil)
				if preflight.Status/100 != 2 {
					t.Fatalf("the preflight got %v", preflight)
				}
				mentions(t, preflight.Header.Get("Access-Control-Allow-Origin"), "*", origin)
				for _, name := range asked {
					mentions(t, preflight.Header.Get("Access-Control-Allow-Headers"), name)
				}
				refusal := e2e.Fetch(t, http.MethodPost, s.URL(path), map[string]string{"Origin": origin}, nil)
				failed(t, refusal, http.StatusUnauthorized)
				mentions(t, refusal.Header.Get("Access-Control-Allow-Origin"), "*", origin)
			}
		})
	}

	t.Run("bytes", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		accepted(t, post(t, eventPath(t, "bytes"), "application/octet-stream", "\x00\xff{"))
		if got := hears(t, ch, "bytes").Bytes; !bytes.Equal(got, []byte("\x00\xff{")) {
			t.Errorf("got %q", got)
		}
	})

	t.Run("the bearer token comes before the apikey", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		send := func(bearer, key string) e2e.Response {
			header := map[string]string{"apikey": key, "Content-Type": "application/json"}
			if bearer != "" {
				header["Authorization"] = "Bearer " + bearer
			}
			return e2e.Fetch(t, http.MethodPost, s.URL(eventPath(t, "e")+"?private=true"), header, []byte(`{}`))
		}
		accepted(t, send(member, anon))
		accepted(t, send("", member))
		failed(t, send(stranger, member), http.StatusForbidden)
		failed(t, send("not-a-token", member), http.StatusUnauthorized)
	})

	t.Run("private messages need the insert policy", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		s.allow(t, e2e.UserB, readBroadcast)
		closed, open := s.user(t, e2e.UserA).Join(t.Name(), private), s.anon(t).Join(t.Name(), public)
		failed(t, s.Post(t, "/api/broadcast", stranger, batch(message(t, "refused", false), message(t, "refused", true))), http.StatusForbidden)
		failed(t, s.Post(t, eventPath(t, "refused")+"?private=true", stranger, `{}`), http.StatusForbidden)
		failed(t, s.Post(t, eventPath(t, "refused")+"?private=true&persist=true", stranger, `{}`), http.StatusForbidden)
		elsewhere := e2e.JSON{"topic": "elsewhere", "event": "refused", "payload": e2e.JSON{}, "private": true}
		failed(t, s.Post(t, "/api/broadcast", member, batch(message(t, "refused", true), elsewhere)), http.StatusForbidden)
		accepted(t, s.Post(t, "/api/broadcast", member, batch(message(t, "closed", true), message(t, "open", false))))
		hears(t, closed, "closed")
		hears(t, open, "open")
	})

	t.Run("persist", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		ch := s.user(t, e2e.UserA).Join(t.Name(), private)
		accepted(t, s.Post(t, eventPath(t, "passing")+"?private=true", member, `{}`))
		hears(t, ch, "passing")
		for _, query := range []string{"persist=true", "persist[ttl]=1", "persist%5Bttl%5D=3600"} {
			accepted(t, s.Post(t, eventPath(t, query)+"?private=true&"+query, member, `{}`))
			hears(t, ch, query)
		}
		e2e.Eventually(t, "only the lasting messages to be replayed", func() bool {
			return e2e.Same(events(s.replayed(t, `{"since": 0}`)), `["persist=true", "persist%5Bttl%5D=3600"]`)
		})
		mentions(t, failed(t, s.Post(t, eventPath(t, "e")+"?persist=true", member, `{}`), http.StatusUnprocessableEntity), "private")
		mentions(t, failed(t, s.Post(t, eventPath(t, "e")+"?private=true&persist[ttl]=soon", member, `{}`), http.StatusUnprocessableEntity), "ttl")
	})

	t.Run("bad requests send nothing", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		good := fmt.Sprintf(`{"topic": %q, "event": "refused", "payload": {}}`, t.Name())
		for body, cause := range map[string]string{
			``: "JSON", `{"messages": [` + good: "JSON", `[]`: "messages", `{}`: "messages", `{"messages": {}}`: "messages",
			`{"messages": [` + good + `, 1]}`:                                                                          "message",
			`{"messages": [` + good + `, {"event": "e", "payload": {}}]}`:                                              "topic",
			`{"messages": [` + good + `, {"topic": "", "event": "e", "payload": {}}]}`:                                 "topic",
			`{"messages": [` + good + `, {"topic": "t", "payload": {}}]}`:                                              "event",
			`{"messages": [` + good + `, {"topic": "t", "event": "e", "payload": {}, "private": "perhaps"}]}`:          "private",
			`{"messages": [` + good + `, {"topic": "` + strings.Repeat("t", 256) + `", "event": "e", "payload": {}}]}`: "255",
			`{"messages": [` + good + `, {"topic": "t", "event": "` + strings.Repeat("e", 256) + `", "payload": {}}]}`: "255",
		} {
			t.Logf("%.200s", body)
			mentions(t, failed(t, post(t, "/api/broadcast", "application/json", body), http.StatusUnprocessableEntity), cause)
		}
		for _, body := range []string{`{"a":`, `{} {}`, "\"\xff\"", nested(1100)} {
			t.Logf("%.20q", body)
			failed(t, post(t, eventPath(t, "refused"), "application/json", body), http.StatusUnprocessableEntity)
		}
		failed(t, post(t, eventPath(t, "refused")+"?private=perhaps", "application/json", `{}`), http.StatusUnprocessableEntity)
		failed(t, post(t, eventPath(t, "\xff"), "application/json", `{}`), http.StatusUnprocessableEntity)
		failed(t, post(t, eventPath(t, "refused"), "text/plain", `{}`), http.StatusUnsupportedMediaType)
		failed(t, post(t, "/api/broadcast", "application/octet-stream", `{"messages": [`+good+`]}`), http.StatusUnsupportedMediaType)
		accepted(t, post(t, eventPath(t, "marker"), "application/json", `{}`))
		hears(t, ch, "marker")
	})
}

func TestRESTServiceOnly(t *testing.T) {
	t.Parallel()
	s := start(t, "--rest-service-only")
	ch := s.anon(t).Join(t.Name(), public)
	for _, token := range []string{e2e.Token("anon", ""), e2e.User(e2e.UserA)} {
		mentions(t, failed(t, s.Post(t, "/api/broadcast", token, batch(message(t, "refused", false))), http.StatusForbidden), "service_role")
		failed(t, s.Post(t, eventPath(t, "refused"), token, `{}`), http.StatusForbidden)
	}
	accepted(t, s.Post(t, eventPath(t, "service"), e2e.Token("service_role", ""), `{}`))
	hears(t, ch, "service")
}
