package migrations_test

import (
	"os"
	"regexp"
	"testing"

	"pgrealtime/sql/localdb/testdb"
)

func TestTheSnippetsOfTheSQLPageRun(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/sql.md")
	must(t, err)
	db := testdb.New(t)
	for _, snippet := range regexp.MustCompile("(?s)```sql\n(.*?)```").FindAllSubmatch(page, -1) {
		db.Exec(t, "SET LOCAL realtime.strict = on;"+string(snippet[1]))
	}
	want(t, db, "SELECT (count(*), count(*) FILTER (WHERE private)) FROM realtime.messages", "(103,102)")
}
