package listen

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const joinRef = "join"

// passingReasons are the refusals that a later join may not meet again.
var passingReasons = []string{"database_unavailable", "check_timeout", "rate_limited", "gap", "pg_publication_missing"}

// subscription is the state of the channel that outlives a connection.
type subscription struct {
	Options
	cursor string
	joins  int
	notice string // the last error that the server announced, which explains a phx_close
}

func (s *subscription) report(format string, args ...any) {
	_, _ = fmt.Fprintf(s.Status, format+"\n", args...)
}

func (s *subscription) topic() string {
	return cmp.Or(strings.TrimPrefix(s.Topic, "realtime:"), "changes:"+s.Table)
}

func (s *subscription) joinFrame() ([]byte, error) {
	config := map[string]any{"private": s.Private, "presence": map[string]bool{"enabled": s.Presence}}
	if s.Table != "" {
		schema, table, qualified := strings.Cut(s.Table, ".")
		if !qualified {
			schema, table = "public", s.Table
		}
		binding := map[string]string{"event": "*", "schema": schema, "table": table}
		if s.Filter != "" {
			binding["filter"] = s.Filter
		}
		config["postgres_changes"] = []any{binding}
		config["postgres_changes_options"] = map[string]bool{"wait": true}
	}
	payload := map[string]any{"config": config, "resume_from": nil}
	if s.cursor != "" {
		payload["resume_from"] = s.cursor
	}
	return json.Marshal([]any{joinRef, joinRef, "realtime:" + s.topic(), "phx_join", payload})
}

// receiveText handles one text frame. An error ends the connection.
func (s *subscription) receiveText(frame []byte) error {
	var ref, event string
	var payload json.RawMessage
	if err := json.Unmarshal(frame, &[]any{nil, &ref, nil, &event, &payload}); err != nil {
		return malformed(err)
	}
	switch event {
	case "phx_reply":
		if ref == joinRef {
			return s.receiveJoinReply(payload)
		}
	case "broadcast":
		return s.printBroadcast(payload)
	case "postgres_changes":
		return s.printChange(payload)
	case "presence_state", "presence_diff":
		return s.print(line{Type: "presence", Event: strings.TrimPrefix(event, "presence_"), Payload: payload})
	case "cursor", "system":
		return s.receiveNotice(payload)
	case "phx_error":
		return errors.New("the channel was interrupted")
	case "phx_close":
		return final("the server closed %s: %s", s.topic(), cmp.Or(s.notice, "it gave no cause"))
	}
	return nil
}

func (s *subscription) receiveJoinReply(payload []byte) error {
	var reply struct {
		Status   string
		Response struct {
			Reason, Message, Cursor string
			Resumed                 bool
		}
	}
	if err := json.Unmarshal(payload, &reply); err != nil {
		return malformed(err)
	}
	response := reply.Response
	if reply.Status != "ok" {
		err := fmt.Errorf("join refused (%s): %s", response.Reason, response.Message)
		if !slices.Contains(passingReasons, response.Reason) {
			return finalError{err}
		}
		return err
	}

	switch {
	case response.Resumed:
		s.report("resumed %s with no database event missed", s.topic())
	case s.joins > 0 || s.cursor != "":
		s.report("joined %s after a gap: it could not be resumed, so events may have been missed", s.topic())
	case s.Topic == "":
		s.report("joined %s; waiting for row changes", s.topic())
	case s.Private:
		s.report("joined %s (private); waiting for events", s.topic())
	default:
		s.report("joined %s (public); waiting for events. To hear realtime.send's private messages, add --private", s.topic())
	}
	s.cursor, s.notice = response.Cursor, ""
	s.joins++
	return nil
}

// receiveNotice handles the frames that are about the channel and not for printing.
func (s *subscription) receiveNotice(payload []byte) error {
	var notice struct{ Status, Message, Cursor string }
	if err := json.Unmarshal(payload, &notice); err != nil {
		return malformed(err)
	}
	s.cursor = cmp.Or(notice.Cursor, s.cursor)
	if notice.Status == "error" {
		s.notice = notice.Message
		s.report("server: %s", notice.Message)
	}
	return nil
}

func malformed(err error) error {
	return final("the server sent a frame that is not of protocol 2.0.0: %w", err)
}
