// Package clients runs the suites of testdata/clients that drive stock supabase-js.
package clients

import (
	"crypto/rand"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

// notes broadcasts its changes to the private topic that each row names.
const notes = `
	create table notes (id int primary key, topic text, body text);
	create function announce() returns trigger language plpgsql as $$ begin
		perform realtime.broadcast_changes(new.topic, tg_op, tg_op, tg_table_name, tg_table_schema, new, old);
		return null;
	end $$;
	create trigger announce after insert on notes for each row execute function announce();`

func TestSupabaseJS(t *testing.T) {
	t.Parallel()
	for client, suites := range map[string][]string{
		"supabase-current": {"channels", "changes", "protocol2"},
		"supabase-v1":      {"channels", "changes"},
	} {
		t.Run(client, func(t *testing.T) {
			t.Parallel()
			db := testdb.New(t)
			db.Exec(t, e2e.Table+e2e.OwnerRLS+e2e.Full+e2e.Members+notes)
			server := e2e.Serve(t, db.URL)
			env := map[string]string{"CLIENT": client, "SERVER_URL": server.URL(""), "SQL_URL": serveSQL(t, db)}
			for _, suite := range suites {
				t.Run(suite, func(t *testing.T) {
					// The clients leave long timers behind, which Node would otherwise sit out.
					t.Log(e2e.Node(t, "supabase/"+suite+".test.js", env, "--test-force-exit"))
				})
			}
		})
	}
}

// serveSQL stands in for the application's backend: it runs the SQL that the script posts. The
// path is random, so that no other process can use it.
func serveSQL(t *testing.T, db *testdb.DB) string {
	t.Helper()
	path := "/" + rand.Text()
	mux := http.NewServeMux()
	mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		sql, err := io.ReadAll(r.Body)
		if err == nil {
			_, err = db.Pool.Exec(r.Context(), string(sql))
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	backend := httptest.NewServer(mux)
	t.Cleanup(backend.Close)
	return backend.URL + path
}
