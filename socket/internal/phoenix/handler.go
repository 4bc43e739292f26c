// Package phoenix is the Supabase Realtime dialect: Phoenix channels in the
// protocol versions 1.0.0 and 2.0.0.
package phoenix

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/httpapi"
	"pgrealtime/socket/internal/hub"
)

// Handler returns the WebSocket endpoint.
func Handler(h *hub.Hub, conns *conn.Group, log *slog.Logger) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		query := r.URL.Query()
		log := withLevel(log, query.Get("log_level"))
		refuse := func(status int, reason hub.Reason, message string) {
			h.Note(log, "connection refused", "", hub.Refuse(reason, "%s", message))
			httpapi.Error(w, status, message)
		}

		key, headers := httpapi.APIKey(r), policies.Headers(r.Header)
		if key == "" {
			refuse(http.StatusUnauthorized, hub.Unauthorized, "the API key is missing; pass it as the query parameter apikey or the header x-api-key")
			return
		}
		identity, err := h.Verifier.Verify(r.Context(), key, headers)
		if err != nil {
			refuse(http.StatusUnauthorized, hub.Unauthorized, "the API key is refused: "+err.Error())
			return
		}
		v, ok := map[string]version{"": v1, "1.0.0": v1, "2.0.0": v2}[query.Get("vsn")]
		if !ok {
			refuse(http.StatusBadRequest, hub.UnknownVersion, fmt.Sprintf("unknown vsn %.20q; use 1.0.0 or 2.0.0", query.Get("vsn")))
			return
		}
		if rejection := conns.Accept(w, r, "", func(c *conn.Conn) conn.Handler {
			log.Debug("connected", "role", identity.Role, "client", r.RemoteAddr)
			return newSession(h, c, log, v, identity, headers)
		}); rejection != nil {
			reason := hub.MalformedFrame
			if rejection.Status != http.StatusBadRequest {
				reason = hub.TooManyConnections
			}
			refuse(rejection.Status, reason, rejection.Message)
		}
	})
}

// withLevel returns a logger for a connection that asks for its own level.
func withLevel(log *slog.Logger, name string) *slog.Logger {
	var level slog.Level
	if name == "warning" {
		name = "warn"
	}
	if level.UnmarshalText([]byte(name)) != nil {
		return log
	}
	return slog.New(leveled{log.Handler(), level})
}

type leveled struct {
	slog.Handler
	level slog.Level
}

func (l leveled) Enabled(_ context.Context, level slog.Level) bool { return level >= l.level }
