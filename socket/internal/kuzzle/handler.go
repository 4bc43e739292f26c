// Package kuzzle is the dialect of kuzzle-sdk: Kuzzle's real-time controller on
// the hub's channels. A room is a channel on the private topic
// <index>:<collection>, with one binding on the table of that name. The worker
// decides who may see a row, and the room's filter then runs here.
package kuzzle

import (
	"crypto/rand"
	"log/slog"
	"net/http"
	"strings"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/httpapi"
	"pgrealtime/socket/internal/hub"
)

// subprotocol is what the SDK offers, by accident, through a native WebSocket.
const subprotocol = "null"

// endpoint is what the connections share.
type endpoint struct {
	hub  *hub.Hub
	log  *slog.Logger
	node string
}

// Handler takes the requests that are for the Kuzzle endpoint, and passes the
// others to next.
func Handler(h *hub.Hub, conns *conn.Group, log *slog.Logger, next http.Handler) http.Handler {
	e := &endpoint{hub: h, log: log.With("dialect", "kuzzle"), node: "pgrealtime-" + strings.ToLower(rand.Text()[:8])}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !addressed(r) {
			next.ServeHTTP(w, r)
			return
		}
		if rejection := conns.Accept(w, r, subprotocol, func(c *conn.Conn) conn.Handler {
			e.log.Debug("connected", "client", r.RemoteAddr)
			return newSession(e, c, policies.Headers(r.Header))
		}); rejection != nil {
			reason := hub.MalformedFrame
			if rejection.Status != http.StatusBadRequest {
				reason = hub.TooManyConnections
			}
			h.Note(e.log, "connection refused", "", hub.Refuse(reason, "%s", rejection.Message))
			httpapi.Error(w, rejection.Status, rejection.Message)
		}
	})
}

func addressed(r *http.Request) bool {
	// The SDK has no option for a path, and puts its port after one in the host.
	path, _, _ := strings.Cut(r.URL.Path, ":")
	return r.Method == http.MethodGet && (path == "/kuzzle" || r.URL.Path == "/" && strings.EqualFold(r.Header.Get("Upgrade"), "websocket"))
}
