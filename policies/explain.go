package policies

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Explanation is a decision with its reasons. It holds policy text and SQL
// errors, so it is for operators and never for clients.
type Explanation struct {
	Table     string `json:"table"`
	Action    Action `json:"command"`
	Extension string `json:"extension,omitempty"`
	Allowed   bool   `json:"allowed"`
	Cause     Cause  `json:"cause,omitempty"`
	Reason    string `json:"reason"`
	// Columns are those on which the role has the command's grant.
	Columns     []string  `json:"granted_columns"`
	AllColumns  bool      `json:"all_columns"`
	RowSecurity bool      `json:"row_security"`
	Policies    []Verdict `json:"policies"`
	// Fix is SQL that would allow it, to be adapted.
	Fix []string `json:"fix"`
}

// Verdict is what one policy says.
type Verdict struct {
	Name       string `json:"name"`
	Permissive bool   `json:"permissive"`
	SQL        string `json:"expression,omitempty"`
	// Result is pass, fail, error, or other_roles if it does not apply to this one.
	Result string `json:"verdict"`
	Error  string `json:"error,omitempty"`
}

// trial is one row on which an explanation runs the policies.
type trial struct {
	identity *Identity
	topic    string
	image    func(columns []int) *Images
	// example is a condition that would admit the identity.
	example string
}

// ExplainTopic explains the answer of Judge.Authorize.
func (s *Session) ExplainTopic(ctx context.Context, id *Identity, topic string, action Action, extension string) (*Explanation, error) {
	rules, err := s.describeMessages(ctx, id.Role)
	if err != nil {
		return nil, err
	}
	_, denial := rules.topicCondition(action)
	e, err := s.explain(ctx, rules, action, denial, trial{
		identity: id, topic: topic,
		image:   func(columns []int) *Images { return rules.topicImage(columns, topic, extension) },
		example: "realtime.topic() = " + literal(topic) + " AND extension = " + literal(extension) + onlyUser(id),
	})
	if e != nil {
		e.Extension = extension
	}
	return e, err
}

// ExplainRow explains whether the identity may select the stored row with the
// given primary key.
func (s *Session) ExplainRow(ctx context.Context, id *Identity, table uint32, key []string) (*Explanation, error) {
	rules, err := s.Describe(ctx, table, id.Role)
	if err != nil {
		return nil, err
	}
	row, example, err := s.storedRow(ctx, &rules.Table, key)
	if err != nil {
		return nil, err
	}
	example += onlyUser(id)
	for i, c := range rules.Columns {
		if id.Subject != "" && row[i].Text == id.Subject {
			example = c.SQL() + " = (SELECT auth.jwt() ->> 'sub')::" + c.Type
		}
	}
	return s.explain(ctx, rules, Read, rules.Denial, trial{identity: id, example: example, image: func(columns []int) *Images {
		image := make([]Value, len(columns))
		for i, column := range columns {
			image[i] = row[column]
		}
		images := NewImages(len(columns))
		images.Add(image)
		return images
	}})
}

// storedRow reads a row as the login role, and returns a condition that finds it.
func (s *Session) storedRow(ctx context.Context, t *Table, key []string) (row []Value, condition string, err error) {
	if len(t.Key) == 0 {
		return nil, "", fmt.Errorf("the table %s has no primary key, so no key can name a row", t.SQL())
	} else if len(key) != len(t.Key) {
		return nil, "", fmt.Errorf("the primary key of %s has %d columns; give the key as a JSON array of that many values", t.SQL(), len(t.Key))
	}
	var fields, bound, spelled []string
	for _, c := range t.Columns {
		fields = append(fields, fmt.Sprintf("CASE WHEN pg_catalog.num_nonnulls(%[1]s) = 1 THEN pg_catalog.format('%%s', %[1]s) END", c.SQL()))
	}
	for i, column := range t.Key {
		bound = append(bound, fmt.Sprintf("%s = $%d", t.Columns[column].SQL(), i+1))
		spelled = append(spelled, t.Columns[column].SQL()+" = "+literal(key[i]))
	}
	condition = strings.Join(spelled, " AND ")
	q := &Question{SQL: "SELECT " + strings.Join(fields, ", ") + " FROM " + t.SQL() + " WHERE " + strings.Join(bound, " AND "), Args: key, Unhurried: true}
	if err := errors.Join(s.Ask(ctx, q), q.Err); err != nil {
		return nil, "", fmt.Errorf("reading the row as the database login: %w", err)
	}
	if len(q.Answer) == 0 {
		return nil, "", fmt.Errorf("the database login sees no row of %s where %s; check the key, or connect as the table's owner", t.SQL(), condition)
	}
	return q.Answer, condition, nil
}

func literal(text string) string {
	quoted := "'" + strings.ReplaceAll(text, "'", "''") + "'"
	if strings.Contains(text, `\`) {
		return "E" + strings.ReplaceAll(quoted, `\`, `\\`)
	}
	return quoted
}

func onlyUser(id *Identity) string {
	if id.Subject == "" {
		return ""
	}
	return " AND (SELECT auth.jwt() ->> 'sub') = " + literal(id.Subject)
}

func (s *Session) explain(ctx context.Context, r *Rules, action Action, denial *Denial, t trial) (*Explanation, error) {
	e := &Explanation{Table: r.SQL(), Action: action, RowSecurity: r.Enforced, Columns: []string{}, Policies: []Verdict{}, Fix: []string{}}
	condition, command, clause := &r.Read, "r", "USING"
	if action == Write {
		condition, command, clause = &r.insert, "a", "WITH CHECK"
	}
	for _, c := range r.Columns {
		if action == Read && c.Granted || action == Write && c.insertable {
			e.Columns = append(e.Columns, c.Name)
		}
	}
	e.AllColumns = len(e.Columns) == len(r.Columns)
	if r.badRole != nil {
		e.Cause, e.Reason = BadRole, r.badRole.Advice
		return e, nil
	}

	e.Allowed, e.Reason = true, "row-level security is off for the table, or the role bypasses it"
	if r.Enforced {
		if err := s.tryPolicies(ctx, e, r, condition, t); err != nil {
			return nil, err
		}
		var name string
		var permissive bool
		if err := s.Catalog(ctx, `SELECT polname::text, polpermissive FROM pg_catalog.pg_policy WHERE polrelid = $1::oid AND polcmd::text IN ('*', $2) ORDER BY 1`,
			[]any{r.OID, command}, []any{&name, &permissive}, func() error {
				if !slices.ContainsFunc(e.Policies, func(v Verdict) bool { return v.Name == name }) {
					e.Policies = append(e.Policies, Verdict{Name: name, Permissive: permissive, Result: "other_roles"})
				}
				return nil
			}); err != nil {
			return nil, err
		}
	}
	if !e.Allowed {
		e.suggest(r, clause, t.example)
	}
	if denial != nil && denial.Cause == NoGrant {
		e.Allowed, e.Cause, e.Reason = false, NoGrant, fmt.Sprintf("the role lacks the %s grant", action)
		e.Fix = slices.Insert(e.Fix, 0, r.grantSQL(string(action)))
	}
	return e, nil
}

// tryPolicies runs each policy alone, and then all of them as the server does.
func (s *Session) tryPolicies(ctx context.Context, e *Explanation, r *Rules, condition *Condition, t trial) error {
	images := t.image(condition.Columns)
	var questions []*Question
	for _, p := range condition.parts {
		questions = append(questions, &Question{Identity: t.identity, SQL: r.Select(condition.Columns, 1, p.sql), Images: images, topic: t.topic, rules: r})
	}
	all := condition.question(r, t.identity, images)
	all.topic = t.topic
	if err := s.Ask(ctx, append(questions, all)...); err != nil {
		return err
	}
	for i, p := range condition.parts {
		v := Verdict{Name: p.name, Permissive: p.permissive, SQL: p.source, Result: "fail"}
		if q := questions[i]; q.Err != nil {
			v.Result, v.Error = "error", q.Err.Error()
		} else if len(q.Passed()) > 0 {
			v.Result = "pass"
		}
		e.Policies = append(e.Policies, v)
	}
	switch e.Allowed = len(all.Passed()) > 0; {
	case e.Allowed:
		e.Reason = "a permissive policy passes, and no restrictive one fails"
	case all.Err != nil:
		e.Cause, e.Reason = PolicyError, "a policy did not answer: "+all.Err.Error()
	case !condition.Exists:
		e.Cause, e.Reason = NoPolicy, fmt.Sprintf("no permissive %s policy applies to the role", e.Action)
	default:
		e.Cause, e.Reason = PolicyFalse, "no permissive policy passes, or a restrictive one fails"
	}
	return nil
}

// suggest gives the narrowest SQL that would admit the identity.
func (e *Explanation) suggest(r *Rules, clause, example string) {
	admitted, name := false, strings.ToLower(string(e.Action))+" for "+r.Role
	for _, v := range e.Policies {
		admitted = admitted || v.Permissive && v.Result == "pass"
		policy := pgx.Identifier{v.Name}.Sanitize()
		if v.Result == "error" {
			e.Fix = append(e.Fix, fmt.Sprintf("ALTER POLICY %s ON %s %s (%s); -- or mend its error", policy, e.Table, clause, example))
			admitted = admitted || v.Permissive
		} else if v.Result == "fail" && !v.Permissive {
			e.Fix = append(e.Fix, fmt.Sprintf("ALTER POLICY %s ON %s %s ((%s) OR %s);", policy, e.Table, clause, v.SQL, example))
		}
	}
	if !admitted {
		digest := sha256.Sum256([]byte(example))
		name = pgx.Identifier{fmt.Sprintf("%.40s %x", name, digest[:3])}.Sanitize()
		e.Fix = append(e.Fix, fmt.Sprintf("CREATE POLICY %s ON %s FOR %s TO %s %s (%s);", name, e.Table, e.Action, r.roleSQL(), clause, example))
	}
}
