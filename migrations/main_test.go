package migrations_test

import (
	"os"
	"testing"

	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(testdb.Main(m)) }
