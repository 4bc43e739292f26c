package listen

import (
	"errors"
	"strings"
	"testing"
)

func TestParseServer(t *testing.T) {
	t.Parallel()
	for address, want := range map[string]string{
		"localhost:4000":                                    "http://localhost:4000",
		"http://[::1]:4000/":                                "http://[::1]:4000",
		"wss://example.test/realtime/v1":                    "https://example.test",
		"ws://example.test/app/realtime/v1/websocket?vsn=1": "http://example.test/app",
		"ws://example.test/socket/websocket":                "http://example.test",
	} {
		if got, err := ParseServer(address); err != nil || got.String() != want {
			t.Errorf("%s gives %v, %v; want %s", address, got, err, want)
		}
	}
	for _, address := range []string{"", "postgres://user:password@db/app", "http://", "host:port"} {
		if _, err := ParseServer(address); err == nil || strings.Contains(err.Error(), "password") {
			t.Errorf("%q gives the error %v", address, err)
		}
	}
}

func TestFramesBecomeLines(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ frame, line, cursor string }{
		"exact numbers on one line": {
			"[null,null,\"r\",\"broadcast\",{\"event\":\"e\",\"payload\":{\"n\":\n9007199254740993},\"meta\":{\"cursor\":\"c\"}}]",
			`{"type":"broadcast","topic":"r","event":"e","payload":{"n":9007199254740993},"cursor":"c"}`, "c",
		},
		"a sender's keys do not move the cursor": {
			`[null,null,"r","broadcast",{"event":7,"payload":"<b>","cursor":"x","Meta":{"cursor":"x"}}]`,
			`{"type":"broadcast","topic":"r","event":7,"payload":"<b>"}`, "",
		},
		"binary JSON": {
			"\x04\x01\x01\x0e\x01re{\"cursor\":\"c\"}[1]",
			`{"type":"broadcast","topic":"r","event":"e","payload":[1],"cursor":"c"}`, "c",
		},
		"bytes": {
			"\x04\x01\x01\x00\x00re\x00\xff",
			`{"type":"broadcast","topic":"r","event":"e","payload_base64":"AP8="}`, "",
		},
		"a quiet channel's cursor": {`[null,null,"r","cursor",{"cursor":"c"}]`, "", "c"},
	} {
		var out strings.Builder
		s := &subscription{Options: Options{Topic: "realtime:r", Events: &out}}
		receive := s.receiveText
		if c.frame[0] == binaryBroadcast {
			receive = s.receiveBinary
		}
		if err := receive([]byte(c.frame)); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if got := strings.TrimSuffix(out.String(), "\n"); got != c.line || s.cursor != c.cursor {
			t.Errorf("%s: printed %s at cursor %q; want %s at %q", name, got, s.cursor, c.line, c.cursor)
		}
	}
}

func TestATruncatedBinaryFrameIsAFinalError(t *testing.T) {
	t.Parallel()
	const frame = "\x04\x01\x01\x02\x01re{}"
	for size := range len(frame) {
		if err := new(subscription).receiveBinary([]byte(frame[:size])); !errors.As(err, new(finalError)) {
			t.Errorf("%d bytes give %v", size, err)
		}
	}
}
