package worker

import (
	"strconv"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"pgrealtime/policies"
	"pgrealtime/worker/internal/filter"
)

// exactTerm is a filter term that Go decides exactly as Postgres would.
type exactTerm struct {
	filter.Term
	column int
	values map[string]bool // as Postgres prints them
	number int64
}

func exactInGo(term *filter.Term, c *policies.Column) bool {
	switch term.Operator {
	case "eq", "neq", "in", "isdistinct":
		return c.Exact
	case "is":
		return c.Exact && (term.Values[0] == "null" || c.TypeOID == pgtype.BoolOID)
	case "lt", "lte", "gt", "gte":
		return c.TypeOID == pgtype.Int2OID || c.TypeOID == pgtype.Int4OID || c.TypeOID == pgtype.Int8OID
	}
	return false
}

// holds evaluates the term on a value that is not absent.
func (t *exactTerm) holds(v *value) bool {
	var result bool
	switch t.Operator {
	case "is":
		switch t.Values[0] {
		case "true", "false":
			result = v.state == present && v.text[0] == t.Values[0][0]
		default:
			result = v.state == null
		}
		return result != t.Not
	case "isdistinct":
		return (v.state == null || !t.values[v.text]) != t.Not
	case "eq", "in":
		result = t.values[v.text]
	case "neq":
		result = !t.values[v.text]
	default:
		n, err := strconv.ParseInt(v.text, 10, 64)
		if err != nil {
			return false
		}
		result = n < t.number && t.Operator[0] == 'l' || n > t.number && t.Operator[0] == 'g' || n == t.number && len(t.Operator) == len("lte")
	}
	return v.state == present && result != t.Not
}

// canonical reports whether text is plainly how Postgres prints a value of the
// type, so that it need not be asked.
func canonical(text string, typeOID uint32) bool {
	integer := func(bits int) bool {
		n, err := strconv.ParseInt(text, 10, bits)
		return err == nil && strconv.FormatInt(n, 10) == text
	}
	switch typeOID {
	case pgtype.Int2OID:
		return integer(16)
	case pgtype.Int4OID:
		return integer(32)
	case pgtype.Int8OID:
		return integer(64)
	case pgtype.UUIDOID:
		id, err := uuid.Parse(text)
		return err == nil && id.String() == text
	}
	return typeOID == pgtype.TextOID || typeOID == pgtype.VarcharOID
}

func (t *exactTerm) setValues(texts []string) {
	t.values = make(map[string]bool, len(texts))
	for _, text := range texts {
		t.values[text] = true
	}
	t.number, _ = strconv.ParseInt(texts[0], 10, 64) // only integers are compared by size
}
