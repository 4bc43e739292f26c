package hub

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"pgrealtime/policies"
	"pgrealtime/worker"
)

// Reason tells programs why something was refused.
type Reason string

// The catalogue of reasons.
const (
	Unauthorized        Reason = "unauthorized"
	UnmatchedTopic      Reason = "unmatched_topic"
	InvalidJoinPayload  Reason = "invalid_join_payload"
	PrivateUnauthorized Reason = "private_unauthorized"
	PrivateOnly         Reason = "private_only"
	PublicationMissing  Reason = "pg_publication_missing"
	FilterInvalid       Reason = "pg_filter_invalid"
	BindingInvalid      Reason = "pg_binding_invalid"
	MalformedFrame      Reason = "malformed_frame"
	InvalidPayload      Reason = "invalid_payload"
	UnknownEvent        Reason = "unknown_event"
	PayloadTooLarge     Reason = "payload_too_large"
	NameTooLong         Reason = "name_too_long"
	TooManyChannels     Reason = "too_many_channels"
	TooManyConnections  Reason = "too_many_connections"
	UnknownVersion      Reason = "unknown_version"
	TooManyBindings     Reason = "too_many_bindings"
	RateLimited         Reason = "rate_limited"
	DatabaseUnavailable Reason = "database_unavailable"
	CheckTimeout        Reason = "check_timeout"
	Gap                 Reason = "gap"
)

// Refusal is a no that a client may read. It holds no policy text and no SQL error.
type Refusal struct {
	Reason  Reason
	Message string
	cause   error // for the log
}

// Refuse returns a refusal with a formatted message.
func Refuse(reason Reason, format string, args ...any) *Refusal {
	return &Refusal{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

// Passing reports whether trying again later may work.
func (r *Refusal) Passing() bool {
	return r.Reason == DatabaseUnavailable || r.Reason == CheckTimeout || r.Reason == Gap || r.Reason == RateLimited
}

// Unverified is the refusal for an error of policies.Verifier.
func Unverified(err error) *Refusal { return Refuse(Unauthorized, "%s", err.Error()) }

// refusal explains an error from the judge or the worker, or returns nil.
func refusal(err error, action policies.Action, topic string) *Refusal {
	var r *Refusal
	denial, denied := errors.AsType[*policies.Denial](err)
	switch {
	case err == nil:
		return nil
	case denied && action == policies.Write:
		r = Refuse(PrivateUnauthorized, "Unauthorized: You do not have permissions to write to this Channel topic: %s (%s)", topic, denial.Advice)
	case denied:
		r = Refuse(PrivateUnauthorized, "Unauthorized: You do not have permissions to read from this Channel topic: %s (%s)", topic, denial.Advice)
	case errors.Is(err, worker.ErrFilter):
		r = Refuse(FilterInvalid, "%s", err.Error())
	case errors.Is(err, worker.ErrNoPublication):
		r = Refuse(PublicationMissing, "%s", err.Error())
	case errors.Is(err, worker.ErrUnstorable):
		r = Refuse(InvalidPayload, "%s", err.Error())
	case errors.Is(err, policies.ErrTimeout):
		r = Refuse(CheckTimeout, "a policy on realtime.messages ran longer than --check-timeout; pgrealtime check shows which")
	default:
		r = Refuse(DatabaseUnavailable, "the database is unavailable or busy; try again, and see the server's log if this lasts")
	}
	r.cause = err
	return r
}

// Note counts and logs a refusal. Call it once for each, where it is sent.
func (h *Hub) Note(log *slog.Logger, what, topic string, r *Refusal) {
	h.metrics.refusals.WithLabelValues(string(r.Reason)).Inc()
	if errors.Is(r.cause, context.Canceled) { // the client has left
		return
	}
	level, attrs := slog.LevelInfo, []any{"topic", fmt.Sprintf("%.255s", topic), "reason", string(r.Reason), "message", r.Message}
	if denial, ok := errors.AsType[*policies.Denial](r.cause); ok {
		if attrs = append(attrs, "cause", string(denial.Cause)); denial.Err != nil {
			level, attrs = slog.LevelWarn, append(attrs, "error", denial.Err)
		}
	} else if r.Passing() && r.cause != nil {
		level, attrs = slog.LevelWarn, append(attrs, "error", r.cause)
	}
	if ctx := context.Background(); log.Enabled(ctx, level) {
		if h.logLimit.Allow() {
			log.Log(ctx, level, what, attrs...)
		} else {
			h.logNotice.Do(func() { log.Warn("too many refusals to log them all; pgrealtime_refusals_total counts them") })
		}
	}
}
