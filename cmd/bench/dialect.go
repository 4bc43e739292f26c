package main

import (
	"bytes"
	"fmt"
	"strings"

	"pgrealtime/cmd/bench/internal/load"
)

const payloadBytes = 200

// dialect is a server's wire protocol. Topics are plain words.
type dialect struct {
	// subscribe returns a connection's first frame, which makes it hear a topic.
	subscribe func(topic string) []byte
	// announce returns the first frame of a connection that only publishes.
	announce func(topic string) []byte
	publish  func(topic string, n int) []byte
	replies  load.Replies
}

// payload returns message n: a JSON object of payloadBytes.
func payload(n int) string {
	head := `{"stamp":"` + load.Stamp(n) + `","text":"`
	return head + strings.Repeat("x", payloadBytes-len(head)-2) + `"}`
}

// phoenix is protocol 2.0.0 as supabase-js speaks it.
var phoenix = dialect{
	subscribe: func(topic string) []byte { return phoenixJoin(topic, `{}`, "") },
	announce:  func(topic string) []byte { return phoenixJoin(topic, `{"broadcast":{"self":false}}`, "") },
	publish: func(topic string, n int) []byte {
		const userBroadcastPush, jsonEncoding = 3, 1
		const joinRef, ref, event = "1", "2", "m"
		topic = "realtime:" + topic
		header := []byte{userBroadcastPush, byte(len(joinRef)), byte(len(ref)), byte(len(topic)), byte(len(event)), 0, jsonEncoding} //nolint:gosec // Topics are short.
		return load.Binary(append(header, joinRef+ref+topic+event+payload(n)...))
	},
	replies: func(frame []byte) (int, error) {
		for _, trouble := range []string{`"status":"error"`, `"phx_error"`, `"phx_close"`} {
			if bytes.Contains(frame, []byte(trouble)) {
				return 0, fmt.Errorf("the server sent %s", frame)
			}
		}
		return bytes.Count(frame, []byte(`"phx_reply"`)), nil
	},
}

// phoenixJoin joins with a config in JSON, and with the apikey if token is empty.
func phoenixJoin(topic, config, token string) []byte {
	if token != "" {
		config += `,"access_token":"` + token + `"`
	}
	return load.Text(`["1","1","realtime:` + topic + `","phx_join",{"config":` + config + `}]`)
}

func phoenixTrack(topic, state string) []byte {
	return load.Text(`["1","2","realtime:` + topic + `","presence",{"type":"presence","event":"track","payload":` + state + `}]`)
}

var centrifugeJSON = dialect{
	subscribe: centrifugeSubscribe,
	// A publisher needs no subscription, but it has to be answered like the others.
	announce: func(topic string) []byte { return centrifugeSubscribe(topic + "-publisher") },
	publish: func(topic string, n int) []byte {
		return load.Text(fmt.Sprintf(`{"id":%d,"publish":{"channel":"%s","data":%s}}`, n+3, topic, payload(n)))
	},
	replies: func(frame []byte) (int, error) {
		if bytes.Contains(frame, []byte(`"error":`)) {
			return 0, fmt.Errorf("the server sent %s", frame)
		}
		return bytes.Count(frame, []byte(`"subscribe":`)), nil
	},
}

func centrifugeSubscribe(topic string) []byte {
	return load.Text(`{"id":1,"connect":{}}` + "\n" + `{"id":2,"subscribe":{"channel":"` + topic + `"}}`)
}
