package kuzzle

import (
	"net/http"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/hub"
)

// kind is one of Kuzzle's errors, with the reason under which it is counted.
type kind struct {
	id           string
	status, code int
	reason       hub.Reason
}

var (
	notJSON           = kind{"network.websocket.unexpected_error", http.StatusBadRequest, 50528257, hub.MalformedFrame}
	invalidType       = kind{"api.assert.invalid_type", http.StatusBadRequest, 33619969, hub.InvalidPayload}
	invalidArgument   = kind{"api.assert.invalid_argument", http.StatusBadRequest, 33619970, hub.InvalidPayload}
	missingArgument   = kind{"api.assert.missing_argument", http.StatusBadRequest, 33619971, hub.InvalidPayload}
	bodyRequired      = kind{"api.assert.body_required", http.StatusBadRequest, 33619976, hub.InvalidPayload}
	invalidFilter     = kind{"api.assert.koncorde_dsl_error", http.StatusBadRequest, 33619982, hub.FilterInvalid}
	invalidScope      = kind{"core.realtime.invalid_scope", http.StatusBadRequest, 65540, hub.InvalidJoinPayload}
	invalidUsers      = kind{"core.realtime.invalid_users", http.StatusBadRequest, 65541, hub.InvalidJoinPayload}
	tooManyRooms      = kind{"core.realtime.too_many_rooms", http.StatusRequestEntityTooLarge, 65543, hub.TooManyChannels}
	notSubscribed     = kind{"core.realtime.not_subscribed", http.StatusPreconditionFailed, 65544, hub.UnmatchedTopic}
	invalidToken      = kind{"security.token.invalid", http.StatusUnauthorized, 117506049, hub.Unauthorized}
	unauthorized      = kind{"security.rights.unauthorized", http.StatusUnauthorized, 117637121, hub.PrivateUnauthorized}
	forbidden         = kind{"security.rights.forbidden", http.StatusForbidden, 117637122, hub.PrivateUnauthorized}
	overloaded        = kind{"api.process.overloaded", http.StatusServiceUnavailable, 33685506, hub.DatabaseUnavailable}
	unknownController = kind{"api.process.controller_not_found", http.StatusNotFound, 33685508, hub.UnknownEvent}
	unknownAction     = kind{"api.process.action_not_found", http.StatusNotFound, 33685509, hub.UnknownEvent}
)

// failure is a refusal in Kuzzle's terms.
type failure struct {
	kind    kind
	refusal *hub.Refusal
}

func (k kind) fail(format string, args ...any) *failure {
	return &failure{k, hub.Refuse(k.reason, format, args...)}
}

// translate returns the failure for a refusal of the hub, or nil for nil.
func translate(r *hub.Refusal, id *policies.Identity) *failure {
	if r == nil {
		return nil
	}
	k := invalidArgument
	switch denied := r.Reason == hub.PrivateUnauthorized || r.Reason == hub.BindingInvalid; {
	case denied && signedIn(id):
		k = forbidden
	case denied:
		k = unauthorized
	case r.Reason == hub.Unauthorized:
		k = invalidToken
	case r.Reason == hub.PayloadTooLarge:
		k.status = http.StatusRequestEntityTooLarge
	case r.Passing() || r.Reason == hub.PublicationMissing:
		k = overloaded
	}
	return &failure{k, r}
}

func (f *failure) json() []byte {
	return object(nil).open().number("status", int64(f.kind.status)).text("id", f.kind.id).number("code", int64(f.kind.code)).
		text("message", f.refusal.Message).close()
}
