package main

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/bench/internal/load"
)

const rowsPerTransaction = 100

// rowPolicy lets user n modulo the number of users, and nobody else, read row n.
type rowPolicy struct {
	name, title string
	using       string
	// filter selects the rows that the policy shows to a user.
	filter func(user int) string
}

func ownerFilter(user int) string { return "owner=eq." + userID(user) }

var (
	ownerPolicy     = rowPolicy{"owner", "owner = (select auth.uid())", "owner = (SELECT auth.uid())", ownerFilter}
	bareOwnerPolicy = rowPolicy{"bare", "owner = auth.uid()", "owner = auth.uid()", ownerFilter}
	memberPolicy    = rowPolicy{
		"member", "a membership subquery",
		"EXISTS (SELECT FROM members m WHERE m.room = items.room AND m.user_id = (SELECT auth.uid()))",
		func(user int) string { return fmt.Sprint("room=eq.", user) },
	}
)

func (p rowPolicy) schema(users int) string {
	return membersTable(users) + `;
		CREATE TABLE items (id bigint PRIMARY KEY, owner uuid, room int, status text, body text);
		ALTER TABLE items ENABLE ROW LEVEL SECURITY;
		CREATE POLICY readers ON items FOR SELECT TO authenticated USING (` + p.using + `);
		GRANT SELECT ON items TO authenticated;
		ALTER PUBLICATION supabase_realtime ADD TABLE items`
}

// insertItems returns a statement that inserts the rows from $1 to $2.
func insertItems(users int) string {
	user := fmt.Sprint("n % ", users)
	return fmt.Sprintf(`INSERT INTO items SELECT n, %s, %s, 'open', %s || repeat('x', 100) FROM generate_series($1::int, $2::int) n`,
		userIDSQL(user), user, load.StampSQL("n"))
}

// writeInBatches runs a statement over the numbers from first to below end, a
// transaction for each rowsPerTransaction of them.
func writeInBatches(ctx context.Context, db *pgx.Conn, statement string, first, end int) error {
	for ; first < end; first += rowsPerTransaction {
		if _, err := db.Exec(ctx, statement, first, min(first+rowsPerTransaction, end)-1); err != nil {
			return err
		}
	}
	return nil
}

// rowChanges times single changes on an idle server, and then a flood of them.
func rowChanges(p rowPolicy, filtered bool, fullUsers, fullRows int) runner {
	const singles = 15
	return func(ctx context.Context, t *trial) (sample, error) {
		users, rows := t.size(fullUsers), t.size(fullRows)
		db, err := t.connect(ctx, p.schema(users))
		if err != nil {
			return nil, err
		}
		ledger := load.NewLedger(users, users, singles+rows)
		crowd, err := subscribeToItems(ctx, t, p, filtered, users, ledger)
		if err != nil {
			return nil, err
		}
		drain := func(sent int) error {
			return crowd.Drain(ctx, sent, func() bool { return ledger.Complete() == sent })
		}
		insert := insertItems(users)
		for n := range singles {
			if err := sleep(ctx, 20*time.Millisecond); err != nil {
				return nil, err
			}
			if err := timedCommit(ctx, db, ledger, n, insert, n, n); err != nil {
				return nil, err
			}
			if err := drain(n + 1); err != nil {
				return nil, err
			}
		}
		c, err := t.measure(ctx, func() error {
			if err := writeInBatches(ctx, db, insert, singles, singles+rows); err != nil {
				return err
			}
			return drain(singles + rows)
		})
		if err != nil {
			return nil, err
		}
		return sample{
			changesPerSecond: float64(rows) / c.wall,
			timePerChange:    c.wall * 1e6 / float64(rows),
			idleChange:       quantile(ledger.Latencies(), 0.5),
		}, nil
	}
}

func subscribeToItems(ctx context.Context, t *trial, p rowPolicy, filtered bool, users int, ledger *load.Ledger) (*load.Crowd, error) {
	s, err := oneNode(ctx, t)
	if err != nil {
		return nil, err
	}
	tokens, err := t.userTokens(users)
	if err != nil {
		return nil, err
	}
	crowd, err := t.gather(ctx, s, users, ledger)
	if err != nil {
		return nil, err
	}
	return crowd, crowd.Ask(ctx, users, func(user int) []byte {
		binding := `"event":"*","schema":"public","table":"items"`
		if filtered {
			binding += `,"filter":"` + p.filter(user) + `"`
		}
		return phoenixJoin("items", `{"postgres_changes":[{`+binding+`}]}`, tokens[user])
	})
}

// lookupFunction counts the rows below an id that each subscriber may read. It
// keeps one role and one cached plan throughout, and delivers nothing.
const lookupFunction = `
	CREATE FUNCTION count_visible(changes int, subscribers text[]) RETURNS int LANGUAGE plpgsql AS $$
	DECLARE
		claims text;
		visible int := 0;
	BEGIN
		FOR change IN 0 .. changes - 1 LOOP
			FOREACH claims IN ARRAY subscribers LOOP
				claims := set_config('request.jwt.claims', claims, true);
				IF EXISTS (SELECT FROM items WHERE id = change) THEN
					visible := visible + 1;
				END IF;
			END LOOP;
		END LOOP;
		RETURN visible;
	END $$`

// lookupLoop is the baseline: a keyed lookup per subscriber per change.
func lookupLoop(p rowPolicy) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		users, changes := t.size(1000), t.size(100)
		db, err := t.connect(ctx, p.schema(users), lookupFunction)
		if err != nil {
			return nil, err
		}
		if _, err := db.Exec(ctx, insertItems(users), 0, 20_000); err != nil {
			return nil, err
		}
		if _, err := db.Exec(ctx, "ANALYZE items; SET ROLE authenticated"); err != nil {
			return nil, err
		}
		subscribers := make([]string, users)
		for user := range subscribers {
			subscribers[user] = userClaims(user)
		}
		var visible int
		c, err := t.measure(ctx, func() error {
			return db.QueryRow(ctx, "SELECT count_visible($1, $2)", changes, subscribers).Scan(&visible)
		})
		if err == nil && visible != changes {
			err = fmt.Errorf("the loop found %d readers for %d changes", visible, changes)
		}
		return sample{changesPerSecond: float64(changes) / c.wall}, err
	}
}
