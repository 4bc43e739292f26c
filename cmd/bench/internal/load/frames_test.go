package load

import (
	"bytes"
	"slices"
	"strings"
	"testing"
)

// serverFrame is a client's frame without its mask.
func serverFrame(payload string) []byte {
	frame := Text(payload)
	frame[1] &^= maskBit
	keyEnd := len(frame) - len(payload)
	return slices.Delete(frame, keyEnd-4, keyEnd)
}

func TestSplitterFindsFramesHoweverReadsCutThem(t *testing.T) {
	var want []string
	var stream []byte
	for i, size := range []int{0, 1, 125, 126, 300, 65535, 65536, 7} {
		payload := strings.Repeat(string(rune('a'+i)), size)
		want = append(want, payload)
		stream = append(stream, serverFrame(payload)...)
	}
	for _, readSize := range []int{1, 2, 3, 11, 127, 4096, len(stream)} {
		var s splitter
		var got []string
		buffer := make([]byte, readSize)
		for chunk := range slices.Chunk(stream, readSize) {
			err := s.feed(buffer[:copy(buffer, chunk)], func(_ byte, payload []byte) error {
				got = append(got, string(payload))
				return nil
			})
			if err != nil {
				t.Fatal(err)
			}
		}
		if !slices.Equal(got, want) || s.partial != nil {
			t.Errorf("reads of %d bytes: %d frames that differ from the %d sent, %d bytes left", readSize, len(got), len(want), len(s.partial))
		}
	}
}

func TestSplitterRefusesWhatItCannotCount(t *testing.T) {
	for name, data := range map[string][]byte{
		"fragment": {opText, 1, 'a'},
		"masked":   Text("a"),
		"huge":     append([]byte{finalBit | opText, 127}, bytes.Repeat([]byte{0xff}, 8)...),
	} {
		var s splitter
		if s.feed(data, func(byte, []byte) error { return nil }) == nil {
			t.Errorf("%s: no error", name)
		}
	}
}

func TestNextStampFindsEveryDeliveryOfAFrame(t *testing.T) {
	for payload, want := range map[string][]int{
		`{"status":"ok"}`: nil,
		`{"s":"` + Stamp(0) + `"}` + "\n" + Stamp(12345678): {0, 12345678},
		"^^12 not a stamp ^" + Stamp(7) + "9":               {7},
		"cut short ^0000001":                                nil,
	} {
		var got []int
		for n, rest, found := NextStamp([]byte(payload)); found; n, rest, found = NextStamp(rest) {
			got = append(got, n)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%q: got %v, want %v", payload, got, want)
		}
	}
}
