package policies

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"pgrealtime/policies/internal/expr"
)

var (
	//go:embed describe.sql
	describeSQL string
	//go:embed analyze.sql
	analyzeSQL string
)

const maxCachedRules = 4096

type rulesKey struct {
	table uint32
	role  string
}

// description is the result of describe.sql.
type description struct {
	Schema, Name, Login               string
	RoleExists, Privileged, Assumable bool
	Partitioned                       bool
	Usage, WholeTable, Enforced       bool
	Key                               []int
	Policies                          []policy
	Columns                           []struct {
		Number                       int
		Name, Type, Collation        string
		TypeOID                      uint32
		Inexact, Granted, Insertable bool
		Generator                    struct{ SQL, Tree string }
	}
}

// policy is a SELECT, INSERT or ALL policy that applies to the role.
type policy struct {
	OID                         uint32
	Name, Command, Using, Check string
	Permissive                  bool
	Reads                       []int // attribute numbers
}

// analysis is the result of analyze.sql.
type analysis struct {
	Trees       map[uint32][2]string // USING and WITH CHECK, by policy
	Mislabelled bool
	Functions   []struct {
		Policy                             uint32
		Name, Volatility, Language, Source string
		Niladic                            bool
	}
}

// Describe reads the rules of a table for a role from the catalog, so that a
// changed policy or grant applies to the next check. While nothing changes it
// returns the same pointer.
func (s *Session) Describe(ctx context.Context, table uint32, role string) (*Rules, error) {
	source, err := s.qualified(ctx, describeSQL, table, strings.ReplaceAll(role, "\x00", "\ufffd"))
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, ErrNoTable
	} else if err != nil {
		return nil, err
	}
	j, key := s.judge, rulesKey{table, role}
	j.mu.Lock()
	rules := j.rules[key]
	j.mu.Unlock()
	if rules != nil && rules.source == source {
		return rules, nil
	}

	var d description
	if err := json.Unmarshal([]byte(source), &d); err != nil {
		return nil, fmt.Errorf("reading the catalog: %w", err)
	}
	a, err := s.analyze(ctx, d.Policies)
	if err != nil {
		return nil, err
	}
	rules = newRules(table, role, &d, a)
	rules.source = source

	j.mu.Lock()
	defer j.mu.Unlock()
	if other := j.rules[key]; other != nil && other.source == source {
		return other, nil
	}
	if len(j.rules) >= maxCachedRules {
		clear(j.rules)
	}
	j.rules[key] = rules
	return rules, nil
}

func (s *Session) analyze(ctx context.Context, policies []policy) (*analysis, error) {
	a := &analysis{}
	if len(policies) == 0 {
		return a, nil
	}
	oids := make([]uint32, len(policies))
	for i, p := range policies {
		oids[i] = p.OID
	}
	source, err := s.qualified(ctx, analyzeSQL, oids)
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal([]byte(source), a); err != nil {
		return nil, fmt.Errorf("reading the catalog: %w", err)
	}
	if len(a.Trees) != len(policies) {
		return nil, errStale
	}
	return a, nil
}

// qualified runs a query for one text under an empty search_path.
func (s *Session) qualified(ctx context.Context, sql string, args ...any) (text string, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*networkGrace)
	defer cancel()
	var batch pgx.Batch
	batch.Queue("SELECT pg_catalog.set_config('search_path', '', true)")
	batch.Queue(sql, args...).QueryRow(func(row pgx.Row) error { return row.Scan(&text) })
	err = s.conn.SendBatch(ctx, &batch).Close()
	return text, err
}

// table returns the described table, and the index of each attribute number.
func (d *description) table(oid uint32) (Table, map[int]int) {
	t := Table{OID: oid, Schema: d.Schema, Name: d.Name, Partitioned: d.Partitioned}
	index := map[int]int{}
	for i, c := range d.Columns {
		index[c.Number] = i
	}
	for _, c := range d.Columns {
		column := Column{
			Name: c.Name, TypeOID: c.TypeOID, Type: c.Type, Granted: c.Granted && d.Usage,
			Exact: exactType(c.TypeOID) && !c.Inexact, Generator: c.Generator.SQL,
			collation: c.Collation, insertable: c.Insertable && d.Usage,
		}
		for _, number := range expr.Attributes(c.Generator.Tree) {
			if i, ok := index[number]; ok {
				column.Inputs = append(column.Inputs, i)
			}
		}
		t.Columns = append(t.Columns, column)
	}
	for _, number := range d.Key {
		t.Key = append(t.Key, index[number])
	}
	return t, index
}
