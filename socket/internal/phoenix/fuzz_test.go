package phoenix

import (
	"encoding/json"
	"testing"
	"unicode/utf8"

	"pgrealtime/socket/internal/hub"
)

// Parts of a frame are echoed and relayed as they are, so whatever the decoder
// lets through must be JSON that every other client can read.
func FuzzFrame(f *testing.F) {
	f.Add(false, []byte(`{"topic":"t","event":"phx_join","ref":1,"payload":{"resume_from":null,"config":{"private":"TRUE",`+
		`"broadcast":{"replay":{"since":1,"limit":2}},"presence":{"key":7},"postgres_changes":[{"event":"*","id":1,"select":["a"]}]}}}`))
	f.Add(false, []byte(`["1",null,"realtime:t","broadcast",{"event":"e","payload":[1],"meta":{}}]`))
	f.Add(true, []byte("\x03\x01\x01\x01\x01\x15\x0112te{\"persist\":{\"ttl\":1}}[1]"))
	f.Fuzz(func(t *testing.T, binary bool, data []byte) {
		for _, v := range []version{v1, v2} {
			var m message
			decode := m.decodeText
			if binary {
				decode = m.decodeBinary
			}
			err := decode(v, data, 50)
			readable := [][]byte{m.ref, m.joinRef, m.metadata}
			if err == nil && !m.binary {
				readable = append(readable, m.payload)
				if config, err := parseJoin(m.payload); err == nil {
					readable = append(readable, joinResponse(&config, &hub.Channel{}))
					if config.ReplayLimit < 0 || config.ReplayLimit > maxReplayLimit {
						t.Fatalf("the replay limit is %d", config.ReplayLimit)
					}
				}
			}
			for _, part := range readable {
				if part != nil && (!json.Valid(part) || !utf8.Valid(part)) {
					t.Fatalf("%q got through", part)
				}
			}
			if !utf8.ValidString(m.topic + m.userEvent) {
				t.Fatalf("%q and %q got through", m.topic, m.userEvent)
			}
			if option := persistOption(&m); option != nil {
				if ttl, _ := parseTTL(option); ttl < 0 {
					t.Fatalf("the ttl is %s", ttl)
				}
			}
		}
	})
}
