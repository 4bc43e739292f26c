package channels

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

// A frame that is half written counts against the node, so it must count against its connection.
func TestStalledLargeFramesCostOnlyTheirReaders(t *testing.T) {
	t.Parallel()
	s := start(t, "--max-queued-bytes", "8MiB", "--stall-timeout", "40s")
	reader := s.anon(t).Join("healthy", public)
	sender := s.anon(t).Join("large", public)
	for i := range 3 {
		topic := fmt.Sprint("stalled", i)
		stalled := s.anon(t)
		stalled.Join(topic, public)
		stalled.Pause()
		ch := sender.Client.Join(topic, public)
		say(ch, "the last that is read").OK(t)
		ch.Client.Reply(ch.Broadcast("large", filler(3<<20))).OK(t)
	}
	const count = 200
	message := `{"topic": "healthy", "event": "small", "payload": {}}`
	s.Post(t, "/api/broadcast", e2e.Token("anon", ""), `{"messages": [`+strings.Repeat(message+",", count-1)+message+`]}`)
	for range count {
		hears(t, reader, "small")
	}
}

func TestIdleUploadsDoNotRefuseOthers(t *testing.T) {
	t.Parallel()
	s := start(t)
	for range 40 {
		socket, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.Addr)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = socket.Close() })
		if _, err := fmt.Fprintf(socket, "POST /api/broadcast HTTP/1.1\r\nHost: test\r\napikey: %s\r\nContent-Type: application/json\r\n"+
			"Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n", e2e.User(e2e.UserA)); err != nil {
			t.Fatal(err)
		}
		// Either 100 Continue or a refusal shows that the server has taken the request up.
		if _, err := bufio.NewReader(socket).ReadString('\n'); err != nil {
			t.Fatal(err)
		}
	}
	if response := s.Post(t, "/api/broadcast/room/events/e", e2e.User(e2e.UserB), filler(100<<10)); response.Status != http.StatusAccepted {
		t.Fatalf("got %d %s", response.Status, response.Body)
	}
}

func TestWhatWouldThrowInStockPeers(t *testing.T) {
	t.Parallel()
	s := start(t)

	// They call toLocaleLowerCase on it.
	t.Run("an event that is not a string", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		refused(t, ch.Call("broadcast", `{"type": "broadcast", "event": 5, "payload": {}}`), "invalid_payload")
	})

	// They take any payload with ids, here a presence_state, for a row change.
	t.Run("the presence key ids", func(t *testing.T) {
		refused(t, s.anon(t).TryJoin(t.Name(), `{"config": {"presence": {"key": "ids"}}}`).Joined, "invalid_join_payload")
	})
}

func TestLeavingAnEarlierJoinKeepsTheLaterOne(t *testing.T) {
	t.Parallel()
	s := start(t)
	c := s.anon(t)
	earlier := c.Join("room", publicSelf)
	later := c.Join("room", publicSelf)
	earlier.Push("phx_leave", nil)
	say(later, "still here").OK(t)
}
