package main

import (
	"context"
	"fmt"
	"strings"
)

// sendForm is a way to store a message, as a statement of SQL and of PL/pgSQL.
type sendForm struct{ sql, plpgsql string }

var (
	sendCall = `realtime.send('` + payload(0) + `', 'm', 'room')`
	// The payload has the id that realtime.send would add, so the rows are alike.
	bareInsert = `INSERT INTO realtime.messages (payload, event, topic, private, extension) VALUES ('` +
		strings.Replace(payload(0), "{", `{"id":"`+userID(0)+`",`, 1) + `', 'm', 'room', true, 'broadcast')`

	viaSend   = sendForm{"SELECT " + sendCall, "PERFORM " + sendCall}
	viaInsert = sendForm{bareInsert, bareInsert}
)

// sendTime times what a send adds to the caller's transaction, and a
// transaction of one send as a client sees it. No server runs.
func sendTime(form sendForm) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		const perLoop = 50
		loops, singles := t.size(400), t.size(4000)
		// A loop is short, as a transaction of an application is: Postgres slows
		// down once one has made more than 64 subtransactions.
		loop := fmt.Sprintf("CREATE FUNCTION send_many() RETURNS void LANGUAGE plpgsql AS $$ BEGIN FOR i IN 1 .. %d LOOP %s; END LOOP; END $$",
			perLoop, form.plpgsql)
		db, err := t.connect(ctx, loop)
		if err != nil {
			return nil, err
		}
		microseconds := func(sql string, times int) (float64, error) {
			if _, err := db.Prepare(ctx, sql, sql); err != nil {
				return 0, err
			}
			c, err := t.measure(ctx, func() error {
				for range times {
					if _, err := db.Exec(ctx, sql); err != nil {
						return err
					}
				}
				return nil
			})
			return c.wall * 1e6 / float64(times), err
		}
		perCall, err := microseconds("SELECT send_many()", loops)
		if err != nil {
			return nil, err
		}
		alone, err := microseconds(form.sql, singles)
		if err != nil {
			return nil, err
		}
		var stored int
		err = db.QueryRow(ctx, "SELECT count(*) FROM realtime.messages").Scan(&stored)
		if want := loops*perLoop + singles; err == nil && stored != want {
			err = fmt.Errorf("%d of %d messages were stored", stored, want)
		}
		return sample{sendInLoop: perCall / perLoop, sendAlone: alone}, err
	}
}
