package policies

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"pgrealtime/policies/internal/expr"
)

// Rules are a table's grants and policies as they apply to one role. They are
// read-only, and shared.
type Rules struct {
	Table
	Role string
	// Denial is set if the role can select nothing, whatever the policies say.
	Denial *Denial
	// WholeTable is set if SELECT is granted on the table rather than on columns.
	WholeTable bool
	// Enforced is set if row-level security applies to the role.
	Enforced bool
	// Read is the combination of the SELECT policies.
	Read Condition
	// Selectors, if there are any, narrow down who can pass Read: a row is
	// visible only to identities for whom some selector gives its column's value.
	Selectors []Selector

	insert  Condition
	badRole *Denial
	usage   bool
	source  string
	pure    bool        // every policy reads only the row and the claims
	replan  bool        // a cached plan might hold another identity's values
	sealed  atomic.Bool // the policies' text does not parse as the role

	selectorSQL string
}

// Condition is the policies of one command, combined as Postgres does.
type Condition struct {
	// Exists is false if no permissive policy applies, so that nothing passes.
	Exists bool
	// Columns are those that it reads, as indexes into Table.Columns.
	Columns []int
	// System is set if it reads a system column, which no image has.
	System bool
	// Tables is set if it may read more than the row and the claims.
	Tables bool

	parts     []part
	few, many string // queries, by the number of images
}

type part struct {
	name       string
	source     string // as Postgres prints it
	sql        string // as it is run
	permissive bool
}

// Selector names a column that a policy compares with the claims.
type Selector struct{ Column int }

func newRules(oid uint32, role string, d *description, a *analysis) *Rules {
	r := &Rules{Role: role, WholeTable: d.WholeTable && d.Usage, Enforced: d.Enforced, usage: d.Usage}
	var index map[int]int
	r.Table, index = d.table(oid)
	r.badRole = d.checkRole(role)
	if r.Denial = r.badRole; r.Denial == nil && !slices.ContainsFunc(r.Columns, func(c Column) bool { return c.Granted }) {
		r.Denial = r.noGrant("SELECT")
	}

	constant := map[string]bool{}   // functions that give one result per statement
	claimsOnly := map[string]bool{} // of those, the ones that only read settings
	impure := map[uint32]bool{}     // policies that call anything else that could read a table
	immutable := false
	for _, f := range a.Functions {
		immutable = immutable || f.Volatility == "i"
		settings := f.Language == "sql" && expr.ReadsOnlySettings(f.Source)
		if f.Niladic && f.Volatility == "s" {
			constant[f.Name], claimsOnly[f.Name] = true, settings
		}
		if compiled := f.Language == "c" || f.Language == "internal"; !settings && (!compiled || f.Volatility != "i") {
			impure[f.Policy] = true
		}
	}

	for _, p := range d.Policies {
		trees := a.Trees[p.OID]
		if p.Command != "a" && p.Using != "" {
			r.Read.add(r, &p, part{p.Name, p.Using, expr.Hoist(p.Using, constant), p.Permissive}, trees[0], impure[p.OID], index)
		}
		sql, tree := p.Check, trees[1]
		if sql == "" {
			sql, tree = p.Using, trees[0]
		}
		if p.Command != "r" && sql != "" {
			r.insert.add(r, &p, part{p.Name, sql, sql, p.Permissive}, tree, impure[p.OID], index)
		}
	}
	r.Read.combine(r)
	r.insert.combine(r)
	r.pure = !r.Read.Tables && !r.insert.Tables
	r.replan = a.Mislabelled && (!r.pure || immutable)
	r.findSelectors(d.Policies, claimsOnly)
	return r
}

func (c *Condition) add(r *Rules, p *policy, part part, tree string, impure bool, index map[int]int) {
	c.parts = append(c.parts, part)
	c.Exists = c.Exists || p.Permissive
	c.Tables = c.Tables || impure || expr.ReadsRelation(tree)
	// pg_depend covers USING and WITH CHECK together, and omits whole-row references.
	named := expr.Attributes(tree)
	if slices.Contains(named, 0) {
		c.Columns = r.allColumns()
	}
	for _, number := range p.Reads {
		if !slices.Contains(named, number) {
			continue
		}
		if i, ok := index[number]; !ok {
			c.System = true
		} else if !slices.Contains(c.Columns, i) {
			c.Columns = append(c.Columns, i)
		}
	}
}

func (c *Condition) combine(r *Rules) {
	var permissive, all []string
	for _, p := range c.parts {
		if p.permissive {
			permissive = append(permissive, "("+p.sql+")")
		} else {
			all = append(all, "("+p.sql+")")
		}
	}
	if len(permissive) == 0 {
		permissive = []string{"false"}
	}
	sql := strings.Join(append(all, "("+strings.Join(permissive, " OR ")+")"), " AND ")
	c.few, c.many = r.Select(c.Columns, 1, sql), r.Select(c.Columns, manyImages, sql)
}

func (r *Rules) findSelectors(policies []policy, claimsOnly map[string]bool) {
	exact := func(name string, asText bool) bool {
		i := r.Column(name) // a boolean prints as t, but its cast to text is true
		return i >= 0 && r.Columns[i].Exact && (!asText || r.Columns[i].TypeOID != pgtype.BoolOID)
	}
	var selectors []Selector
	var values []string
	for _, p := range policies {
		if p.Command == "a" || p.Using == "" || !p.Permissive {
			continue
		}
		equalities := expr.Equalities(p.Using, exact, claimsOnly)
		if len(equalities) == 0 {
			return
		}
		for _, e := range equalities {
			selectors = append(selectors, Selector{r.Column(e.Column)})
			values = append(values, fmt.Sprintf("CASE WHEN (%[1]s) IS NOT NULL THEN pg_catalog.format('%%s', %[1]s) END", e.Value))
		}
	}
	r.Selectors = selectors
	r.selectorSQL = "SELECT pg_catalog.unnest(ARRAY[" + strings.Join(values, ", ") + "])"
}

// Sees asks which images, of the columns Read.Columns, the identity may select.
func (r *Rules) Sees(id *Identity, images *Images) *Question {
	return r.Read.question(r, id, images)
}

func (c *Condition) question(r *Rules, id *Identity, images *Images) *Question {
	q := &Question{Identity: id, SQL: c.few, Images: images, rules: r}
	if images.count >= manyImages {
		q.SQL = c.many
	}
	return q
}

// Selects asks for the identity's value of each of the Selectors. The answer
// holds for as long as the rules and the identity do.
func (r *Rules) Selects(id *Identity) *Question {
	return &Question{Identity: id, SQL: r.selectorSQL, rules: r}
}

// SeesStored asks which images, of the given columns, are still the stored row
// and visible there to the Identity that the caller sets. It serves images that
// lack a column that Read needs. The columns must include the key, and xids has
// the transaction that wrote each image.
func (r *Rules) SeesStored(columns []int, images *Images, xids []uint32) *Question {
	image := pgx.Identifier{r.Name}.Sanitize()
	same := []string{fmt.Sprintf(`"pgrealtime row".xmin = ($%d::pg_catalog.xid[])[%s]`, len(columns)+1, Ordinal)}
	for _, i := range columns {
		stored, imaged := `"pgrealtime row".`+r.Columns[i].SQL(), image+"."+r.Columns[i].SQL()
		if slices.Contains(r.Key, i) {
			same = append(same, stored+" = "+imaged)
		} else { // not every type has an equality operator
			same = append(same, fmt.Sprintf(`%s::pg_catalog.text COLLATE "C" IS NOT DISTINCT FROM %s::pg_catalog.text COLLATE "C"`, stored, imaged))
		}
	}
	condition := "EXISTS (SELECT FROM " + r.SQL() + ` AS "pgrealtime row" WHERE ` + strings.Join(same, " AND ") + ")"
	array := strings.NewReplacer("[", "{", " ", ",", "]", "}").Replace(fmt.Sprint(xids))
	return &Question{SQL: r.Select(columns, 1, condition), Images: images, Args: []string{array}}
}

func (d *description) checkRole(role string) *Denial {
	name := pgx.Identifier{role}.Sanitize()
	switch {
	case !d.RoleExists:
		return &Denial{Cause: BadRole, Advice: fmt.Sprintf("the token's role %s does not exist in the database; sign the token with a role such as authenticated", name)}
	case d.Privileged:
		return &Denial{Cause: BadRole, Advice: fmt.Sprintf("the token's role %s is a superuser or the server's own login; sign the token with a role such as authenticated or service_role", name)}
	case !d.Assumable:
		return &Denial{Cause: BadRole, Advice: fmt.Sprintf("the server's login cannot act as the role %[1]s; run: GRANT %[1]s TO %s;", name, pgx.Identifier{d.Login}.Sanitize())}
	}
	return nil
}

func (r *Rules) noGrant(privilege string) *Denial {
	return &Denial{Cause: NoGrant, Advice: fmt.Sprintf("the role %s lacks the %s grant; run: %s", r.roleSQL(), privilege, r.grantSQL(privilege))}
}

func (r *Rules) grantSQL(privilege string) string {
	sql := fmt.Sprintf("GRANT %s ON %s TO %s;", privilege, r.SQL(), r.roleSQL())
	if !r.usage {
		sql = fmt.Sprintf("GRANT USAGE ON SCHEMA %s TO %s; %s", pgx.Identifier{r.Schema}.Sanitize(), r.roleSQL(), sql)
	}
	return sql
}

func (r *Rules) roleSQL() string { return pgx.Identifier{r.Role}.Sanitize() }
