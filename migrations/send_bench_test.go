package migrations_test

import (
	"testing"
	"time"

	"pgrealtime/sql/localdb/testdb"
)

// BenchmarkSend reports the time of realtime.send over that of a bare INSERT of
// the same row. The two take turns, so that a busy machine slows both alike.
func BenchmarkSend(b *testing.B) {
	const (
		payload = `'{"user": "alice", "text": "hello there", "room": 42}'`
		send    = "realtime.send(" + payload + ", 'said', 'room:42')"
		insert  = `INSERT INTO realtime.messages (topic, extension, event, private, payload) VALUES ('room:42', 'broadcast', 'said', true,
			` + payload + `::jsonb || '{"id": "00000000-0000-4000-8000-00000000000a"}')`
	)
	loop := func(statement string) string {
		return "DO $$ BEGIN FOR i IN 1..50 LOOP " + statement + "; END LOOP; END $$"
	}
	for _, shape := range []struct{ name, send, insert string }{
		{"statement", "SELECT " + send, insert},
		{"loop", loop("PERFORM " + send), loop(insert)},
	} {
		b.Run(shape.name, func(b *testing.B) {
			s := connect(b, testdb.New(b).URL)
			var spent [2]time.Duration
			statements := []string{shape.send, shape.insert}
			for _, sql := range statements {
				_, err := s.Prepare(b.Context(), sql, sql)
				must(b, err)
			}
			for b.Loop() {
				for i, sql := range statements {
					start := time.Now()
					must(b, s.try(b, sql))
					spent[i] += time.Since(start)
				}
			}
			b.ReportMetric(float64(spent[0].Microseconds())/float64(b.N), "µs/send")
			b.ReportMetric(float64(spent[0])/float64(spent[1]), "send/insert")
		})
	}
}
