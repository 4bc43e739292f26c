package channels

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"pgrealtime/cmd/internal/e2e"
)

// upgrade makes a handshake that is expected to be refused, and returns the whole response.
func upgrade(t *testing.T, s stack, query string) e2e.Response {
	t.Helper()
	return e2e.Fetch(t, http.MethodGet, s.URL("/realtime/v1/websocket?"+query), map[string]string{
		"Connection":            "Upgrade",
		"Upgrade":               "websocket",
		"Sec-WebSocket-Version": "13",
		"Sec-WebSocket-Key":     "MDEyMzQ1Njc4OWFiY2RlZg==",
	}, nil)
}

func TestConnecting(t *testing.T) {
	t.Parallel()
	s := start(t)
	key := e2e.Token("anon", "")

	t.Run("health", func(t *testing.T) {
		for _, path := range []string{"/healthcheck", "/readyz"} {
			if response := s.Get(t, path); response.Status != http.StatusOK {
				t.Errorf("%s: %v", path, response)
			}
		}
	})

	t.Run("both paths and both versions", func(t *testing.T) {
		for _, path := range []string{"/realtime/v1/websocket", "/socket/websocket"} {
			for _, version := range versions {
				s.Connect(t, e2e.Options{Version: version, URL: "ws://" + s.Addr + path + "?apikey=" + key + "&vsn=" + version}).Heartbeat()
			}
		}
	})

	t.Run("version 1 is the default", func(t *testing.T) {
		s.Connect(t, e2e.Options{Version: e2e.V1, URL: "ws://" + s.Addr + "/socket/websocket?apikey=" + key}).Heartbeat()
	})

	t.Run("any host and origin", func(t *testing.T) {
		for _, host := range []string{"localhost", "tenant.example.test", "a.b.c.test:8443"} {
			c := s.Connect(t, e2e.Options{Header: http.Header{"Host": {host}, "Origin": {"https://app.example.test"}}})
			ch := c.Join(t.Name(), publicSelf)
			say(ch, host).OK(t)
			hears(t, ch, host)
		}
	})

	t.Run("key in a header", func(t *testing.T) {
		s.Connect(t, e2e.Options{URL: "ws://" + s.Addr + "/socket/websocket?vsn=2.0.0", Header: http.Header{"X-Api-Key": {key}}}).Heartbeat()
	})

	t.Run("missing key", func(t *testing.T) {
		mentions(t, failed(t, upgrade(t, s, "vsn=2.0.0"), http.StatusUnauthorized), "apikey")
	})

	t.Run("unknown version", func(t *testing.T) {
		mentions(t, failed(t, upgrade(t, s, "vsn=3.0.0&apikey="+key), http.StatusBadRequest), "vsn")
	})

	t.Run("log_level is per connection", func(t *testing.T) {
		s.anon(t).Join("quiet-topic", public)
		s.Connect(t, e2e.Options{URL: "ws://" + s.Addr + "/socket/websocket?vsn=2.0.0&log_level=debug&apikey=" + key}).Join("loud-topic", public)
		s.WaitLog(t, "loud-topic")
		if strings.Contains(s.Log(), "quiet-topic") {
			t.Error("a connection with no log_level was logged too")
		}
	})

	hour := time.Now().Add(time.Hour).Unix()
	secret := []byte(e2e.Secret)
	for name, token := range map[string]string{
		"HS384":          sign(t, jwt.SigningMethodHS384, secret, "", e2e.JSON{"role": "anon", "exp": hour}),
		"HS512":          sign(t, jwt.SigningMethodHS512, secret, "", e2e.JSON{"role": "anon", "exp": hour}),
		"fractional exp": e2e.Sign(e2e.JSON{"role": "anon", "exp": float64(hour) + 0.5}),
		"distant exp":    e2e.Sign(e2e.JSON{"role": "anon", "exp": 99999999999}),
	} {
		t.Run("accepts "+name, func(t *testing.T) {
			say(s.Connect(t, e2e.Options{Key: token}).Join(t.Name(), public), "alive").OK(t)
		})
	}
	for name, token := range map[string]string{
		"garbage":        "not-a-token",
		"another secret": sign(t, jwt.SigningMethodHS256, []byte("another secret, long enough to be one"), "", e2e.JSON{"role": "anon", "exp": hour}),
		"no signature":   sign(t, jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, "", e2e.JSON{"role": "anon", "exp": hour}),
		"no exp":         sign(t, jwt.SigningMethodHS256, secret, "", e2e.JSON{"role": "anon"}),
		"no role":        e2e.Sign(e2e.JSON{"sub": e2e.UserA}),
		"a numeric role": e2e.Sign(e2e.JSON{"role": 7}),
		"expired":        e2e.Sign(e2e.JSON{"role": "anon", "exp": hour - 7200}),
		"not yet valid":  e2e.Sign(e2e.JSON{"role": "anon", "nbf": hour - 60}),
	} {
		t.Run("refuses "+name, func(t *testing.T) {
			failed(t, upgrade(t, s, "apikey="+token), http.StatusUnauthorized)
			refused(t, s.anon(t).TryJoin(t.Name(), e2e.JSON{"access_token": token}).Joined, "unauthorized")
			failed(t, s.Post(t, "/api/broadcast/room/events/e", token, `{}`), http.StatusUnauthorized)
		})
	}
}

func TestIdleConnections(t *testing.T) {
	t.Parallel()
	s := start(t, "--idle-timeout", "3s")
	tab := func(key string) *e2e.Channel {
		return s.anon(t).Join("room", e2e.JSON{"config": e2e.JSON{"presence": e2e.JSON{"key": key}}})
	}
	peer, busy, silent := watch(t, tab("peer")), tab("user"), tab("user")
	silent.Track(`{"tab": "silent"}`).OK(t)
	for n := range 20 {
		busy.Track(e2e.JSON{"tab": "busy", "n": n}).OK(t)
	}
	peer.until(t, `{"user": [{"tab": "silent"}, {"tab": "busy", "n": 19}]}`)

	// From here on nobody sends, but only the silent tab stops answering pings. It wrote last, so
	// by the time it leaves, the others have been quiet for longer than the timeout.
	silent.Client.Heartbeat()
	silent.Client.Pause()
	peer.until(t, `{"user": [{"tab": "busy", "n": 19}]}`)
	silent.Client.Resume()
	silent.Client.WaitClosed()

	pings := busy.Client.Pings()
	e2e.Eventually(t, "another ping", func() bool { return busy.Client.Pings() > pings })
	busy.Broadcast("still here", `{}`)
	hears(t, peer.ch, "still here")
}
