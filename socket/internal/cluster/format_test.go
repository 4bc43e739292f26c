package cluster

import (
	"bytes"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/worker"
)

var someRoom = digest{0: 0xaa, 15: 0xbb}

// Nodes of different releases exchange these bytes. A change to any of them
// needs a new formatVersion.
var golden = []struct {
	name string
	kind kind
	body body
	hex  string
}{
	{
		"bytes on a private topic", kindBroadcast,
		broadcast{&hub.Broadcast{Topic: worker.Topic{Name: "t", Private: true}, Event: "e", Payload: []byte{0, 0xff}, Binary: true, Packed: true}},
		"07 0174 0165 00 0200ff",
	},
	{
		"a payload within its envelope", kindBroadcast,
		broadcast{&hub.Broadcast{Topic: worker.Topic{Name: "t"}, Event: "e", Payload: []byte("12"), Envelope: []byte(`{"p":12}`)}},
		"08 0174 0165 087b2270223a31327d 05 02",
	},
	{
		"an envelope without a payload", kindBroadcast,
		broadcast{&hub.Broadcast{Topic: worker.Topic{Name: "t"}, Payload: []byte("null"), Envelope: []byte(`{}`)}},
		"00 0174 00 027b7d 046e756c6c",
	},
	{
		"a join and a leave", kindMembers,
		members{room: someRoom, entries: []entry{{"a", &hub.Member{Key: "k", Ref: "r", Payload: []byte("{}"), Since: 258}}, {"b", nil}}},
		"aa0000000000000000000000000000bb 00 02 0161 01 016b 0172 027b7d 0000000000000102 0162 00",
	},
	{"an empty state", kindMembers, members{room: someRoom, opens: true, closes: true}, "aa0000000000000000000000000000bb 03 00"},
	{"a question", kindQuestion, question{7, []holding{{someRoom, 9}}}, "0000000000000007 01 aa0000000000000000000000000000bb 0000000000000009"},
	{"an answer", kindAnswer, answer{7}, "0000000000000007"},
	{"a welcome", kindWelcome, welcome{[]nodeID{1, 2}}, "02 0000000000000001 0000000000000002"},
}

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestBodiesKeepTheirBytes(t *testing.T) {
	for _, g := range golden {
		t.Run(g.name, func(t *testing.T) {
			data := unhex(t, g.hex)
			if got := g.body.appendTo(nil); !bytes.Equal(got, data) {
				t.Errorf("got %x, want %x", got, data)
			}
			for _, input := range [][]byte{data, append(bytes.Clone(data), "a later field"...)} {
				if got, err := parseBody(g.kind, input); err != nil || !reflect.DeepEqual(got, g.body) {
					t.Errorf("%x reads as %+v, %v", input, got, err)
				}
			}
			for n := range data {
				if _, err := parseBody(g.kind, data[:n]); !errors.Is(err, errMalformed) {
					t.Errorf("the first %d bytes give %v", n, err)
				}
			}
		})
	}
}

func TestHeaderKeepsItsBytes(t *testing.T) {
	want := header{kind: kindGoodbye, sender: 0x0102030405060708, serial: 9, size: 300, offset: 299}
	data := unhex(t, "01 08 0102030405060708 0000000000000009 0000012c 0000012b ff")
	if got := want.appendTo(nil); !bytes.Equal(got, data[:headerBytes]) {
		t.Errorf("got %x, want %x", got, data[:headerBytes])
	}
	if got, chunk, err := parseHeader(data); err != nil || got != want || !bytes.Equal(chunk, []byte{0xff}) {
		t.Errorf("got %+v, %x, %v", got, chunk, err)
	}
	if _, _, err := parseHeader(append(data, 0)); !errors.Is(err, errMalformed) {
		t.Errorf("a chunk that ends after its body gives %v", err)
	}
	kinds := []kind{kindBroadcast, kindMembers, kindQuestion, kindAnswer, kindHello, kindWelcome, kindBeat, kindGoodbye}
	if !reflect.DeepEqual(kinds, []kind{1, 2, 3, 4, 5, 6, 7, 8}) {
		t.Errorf("the kinds are numbered %v", kinds)
	}
}

func TestDigestsKeepTheirBytes(t *testing.T) {
	if got := digestOf(worker.Topic{Name: "t", Private: true}, "r"); hex.EncodeToString(got[:]) != "b305af70c789d4a0bd9faa89a95e6fc7" {
		t.Errorf("the room's digest is %x", got)
	}
	if got := checksumOf(&hub.Member{Ref: "r"}); got != 0x454349e422f05297 {
		t.Errorf("the member's checksum is %x", got)
	}
}

func TestWhatALaterReleaseMaySend(t *testing.T) {
	if _, _, err := parseHeader([]byte{formatVersion + 1}); !errors.Is(err, errVersion) {
		t.Errorf("another version gives %v", err)
	}
	if got, err := parseBody(200, []byte("anything")); got != nil || err != nil {
		t.Errorf("an unknown kind gives %v, %v", got, err)
	}
}

// FuzzParse checks that no input panics, and that what parses survives a round trip.
func FuzzParse(f *testing.F) {
	for _, g := range golden {
		data := unhex(f, g.hex)
		f.Add(append(header{kind: g.kind, size: 1 << 20}.appendTo(nil), data...))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		h, chunk, err := parseHeader(data)
		if err != nil {
			return
		}
		if again := append(h.appendTo(nil), chunk...); !bytes.Equal(again, data) {
			t.Fatalf("the header is written back as %x", again)
		}
		parsed, err := parseBody(h.kind, chunk)
		if err != nil || parsed == nil {
			return
		}
		written := parsed.appendTo(nil)
		if again, err := parseBody(h.kind, written); err != nil || !bytes.Equal(again.appendTo(nil), written) {
			t.Fatalf("%+v comes back as %+v, %v", parsed, again, err)
		}
	})
}
