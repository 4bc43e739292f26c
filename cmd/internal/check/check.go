// Package check explains why a token may or may not read a topic or a row. It
// asks the same code that the server does.
package check

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"pgrealtime/policies"
)

// Report is the explanation for one token.
type Report struct {
	// Allowed is whether the token may read: the topic's broadcasts, or the row.
	Allowed bool `json:"allowed"`
	// TokenError is why the token is refused before any policy is asked.
	TokenError string                  `json:"token_error,omitempty"`
	Role       string                  `json:"role,omitempty"`
	Claims     json.RawMessage         `json:"claims,omitempty"`
	Topic      string                  `json:"topic,omitempty"`
	Checks     []*policies.Explanation `json:"checks"`
	// Notes are other reasons why nothing might arrive.
	Notes []string `json:"notes"`
}

// Request names a token and either a topic, or a table and a key.
type Request struct {
	DatabaseURL string
	Verifier    *policies.Verifier
	Timeout     time.Duration
	Token       string
	Topic       string
	Table, Key  string
}

// Run returns an error only if it cannot reach a decision.
func Run(ctx context.Context, request Request) (*Report, error) {
	report := &Report{Checks: []*policies.Explanation{}, Notes: []string{}}
	id, err := request.Verifier.Verify(ctx, request.Token, policies.Headers(nil))
	if err != nil {
		report.TokenError = err.Error()
		return report, nil //nolint:nilerr // a refused token is a decision
	}
	report.Role, report.Claims = id.Role, json.RawMessage(id.Claims)

	judge, err := policies.NewJudge(ctx, policies.JudgeConfig{DatabaseURL: request.DatabaseURL, Timeout: request.Timeout})
	if err != nil {
		return nil, err
	}
	defer judge.Close()
	session, err := judge.Open(ctx, policies.Patient, id.User())
	if err != nil {
		return nil, err
	}
	defer session.Close()
	if request.Topic != "" {
		err = report.topic(ctx, session, id, strings.TrimPrefix(request.Topic, "realtime:"))
	} else {
		err = report.row(ctx, session, id, request.Table, request.Key)
	}
	if err != nil {
		return nil, err
	}
	report.Allowed = report.Checks[0].Allowed
	return report, nil
}

func (r *Report) topic(ctx context.Context, session *policies.Session, id *policies.Identity, topic string) error {
	r.Topic = topic
	for _, action := range []policies.Action{policies.Read, policies.Write} {
		for _, extension := range []string{policies.Broadcast, policies.Presence} {
			e, err := session.ExplainTopic(ctx, id, topic, action, extension)
			if err != nil {
				return err
			}
			r.Checks = append(r.Checks, e)
		}
	}
	r.Notes = append(r.Notes, "Policies apply to private channels, and realtime.send is private unless told otherwise. "+
		"A client must join with config: { private: true } to hear it.")

	// The login may lack the grant, and then this note is all that is missing.
	var public int
	if session.Catalog(ctx, `SELECT count(*) FROM (SELECT FROM realtime.messages WHERE topic = $1 AND NOT private LIMIT 1000) m`,
		[]any{topic}, []any{&public}, nil) == nil && public > 0 {
		r.Notes = append(r.Notes, fmt.Sprintf("%d stored messages of this topic were sent as public. Private channels do not hear those.", public))
	}
	return nil
}

func (r *Report) row(ctx context.Context, session *policies.Session, id *policies.Identity, table, key string) error {
	oid, err := findTable(ctx, session, table)
	if err != nil {
		return err
	}
	e, err := session.ExplainRow(ctx, id, oid, splitKey(key))
	if err != nil {
		return err
	}
	r.Checks = append(r.Checks, e)
	var published bool
	if err := session.Catalog(ctx, `SELECT EXISTS (SELECT FROM pg_publication_tables t, to_regclass(format('%I.%I', t.schemaname, t.tablename)) listed
		WHERE t.pubname = 'supabase_realtime' AND (listed = $1::oid
			OR listed IN (SELECT pg_partition_ancestors($1::oid)) OR $1::oid IN (SELECT pg_partition_ancestors(listed))))`,
		[]any{oid}, []any{&published}, nil); err != nil {
		return err
	}
	if !published {
		r.Notes = append(r.Notes, "The table is not published, so no change of it reaches anyone. Run: ALTER PUBLICATION supabase_realtime ADD TABLE "+e.Table+";")
	}
	return nil
}

// findTable takes a name as a binding would, or else as SQL would.
func findTable(ctx context.Context, session *policies.Session, name string) (oid uint32, err error) {
	oid, err = session.FindTable(ctx, "public", name)
	if schema, table, qualified := strings.Cut(name, "."); qualified && errors.Is(err, policies.ErrNoTable) {
		oid, err = session.FindTable(ctx, strings.Trim(schema, `"`), strings.Trim(table, `"`))
	}
	if errors.Is(err, policies.ErrNoTable) {
		return 0, fmt.Errorf("there is no table %q; give NAME or SCHEMA.NAME, in its exact letter case", name)
	}
	return oid, err
}

// splitKey returns the values of a key, which is a JSON array if it has several.
func splitKey(key string) []string {
	var raw []json.RawMessage
	if json.Unmarshal([]byte(key), &raw) != nil || len(raw) < 2 {
		return []string{key}
	}
	values := make([]string, len(raw))
	for i, value := range raw {
		if json.Unmarshal(value, &values[i]) != nil {
			values[i] = string(value)
		}
	}
	return values
}
