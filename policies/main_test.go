package policies

import (
	"fmt"
	"os"
	"testing"
	"time"

	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(testdb.Main(m)) }

const (
	userA = "aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa"
	userB = "bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb"
)

func newTestJudge(t *testing.T, db *testdb.DB, timeout time.Duration) *Judge {
	t.Helper()
	judge, err := NewJudge(t.Context(), JudgeConfig{DatabaseURL: db.URL, PoolSize: MinPoolSize, Timeout: timeout})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(judge.Close)
	return judge
}

func identity(role, sub string) *Identity {
	return newIdentity(role, sub, fmt.Sprintf(`{"role": %q, "sub": %q}`, role, sub), "{}")
}
