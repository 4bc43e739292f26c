package kuzzle

import (
	"encoding/json"
	"testing"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
)

// FuzzRequest checks that whatever a client sends is answered and relayed as
// JSON, because the SDK throws on anything else.
func FuzzRequest(f *testing.F) {
	f.Add([]byte(`{"controller":"realtime","action":"publish","requestId":"r\"","index":"a","collection":"b","_id":"é",
		"body":{ "text" : "{", "_kuzzle_info": 1 },"volatile":{"a":[]}}`))
	f.Add([]byte(`{"body":{ },"jwt":1,"scope":null}`))
	f.Add([]byte(`{"requestId":"r","body":[[[[[[[[[[]]]]]]]]]]}`))
	s := &session{endpoint: &endpoint{node: "node"}}
	f.Fuzz(func(t *testing.T, frame []byte) {
		valid := func(what string, text []byte) {
			if !json.Valid(text) {
				t.Fatalf("the %s is not JSON: %s", what, text)
			}
		}
		var r request
		if failure := r.decode(frame, 8); failure != nil {
			valid("error", failure.json())
			return
		}
		response := s.response(&r, 200, nil, nil).close()
		valid("response", response[len(newFrame(0))-1:])
		if r.body == nil {
			return
		}
		b := &hub.Broadcast{Payload: r.body, Envelope: envelope(&r, policies.Anonymous("{}"))}
		valid("envelope", b.Envelope)
		e := messageEvent(b)
		valid("source", e.after.source)
		if author := rawjson.Member(rawjson.Member(e.after.source, infoField), "author"); string(author) != `"-1"` || *e.requestID != r.id {
			t.Fatalf("the message has the author %s and the request id %q", author, *e.requestID)
		}
	})
}
