package overload

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestLimitsRefuseUnderAMemoryCap(t *testing.T) {
	const memoryCap, queueCap, huge, offenders = 64 << 20, 4 << 20, 1 << 30, 8
	db := testdb.New(t)
	e2e.Binary(t) // The cap is not for the compiler.
	t.Setenv("GOMEMLIMIT", fmt.Sprint(memoryCap))
	server := e2e.Serve(t, db.URL, "--max-queued-bytes", fmt.Sprint(queueCap), "--stall-timeout", "5m")

	// What is too large is refused on its announcement, before any of it is sent.
	for range offenders {
		client := server.Connect(t, e2e.Options{})
		header := binary.BigEndian.AppendUint64([]byte{0x81, 0x80 | 127}, huge)
		if _, err := client.NetConn().Write(append(header, "mask"...)); err != nil {
			t.Fatal(err)
		}
		if code, reason := client.WaitClosed(); code != 1009 || !strings.Contains(reason, "--max-message-bytes") {
			t.Fatalf("a huge frame was closed with %d %q", code, reason)
		}
	}
	if status := announceBody(t, server, huge); status != http.StatusRequestEntityTooLarge {
		t.Errorf("a huge body got the status %d", status)
	}

	// Client broadcasts cannot wait in the history, so those who do not read them have to go.
	sender := server.Connect(t, e2e.Options{})
	var topics []*e2e.Channel
	for i := range offenders {
		stalled := server.Connect(t, e2e.Options{})
		stalled.Join(fmt.Sprint(i), nil)
		stalled.Pause()
		topics = append(topics, sender.Join(fmt.Sprint(i), `{"config": {"broadcast": {"ack": true}}}`))
	}
	const payloadBytes = 256 << 10
	payload := []byte(strings.Repeat("x", payloadBytes))
	for sent := 0; server.Metric(t, "pgrealtime_disconnects_total", `reason="backlog"`) < offenders; sent += offenders * payloadBytes {
		for _, topic := range topics {
			sender.Reply(topic.PushBinary(e2e.BinaryPush{Event: "pad", Payload: payload})).OK(t)
		}
		queued, heap := server.Metric(t, "pgrealtime_queued_bytes"), server.Metric(t, "go_memstats_heap_inuse_bytes")
		if queued > queueCap+2*offenders*payloadBytes || heap > memoryCap || sent > 256<<20 {
			t.Fatalf("after %d bytes, stalled clients are still there, with %.0f bytes queued and %.0f on the heap", sent, queued, heap)
		}
	}
	sender.Heartbeat()
}

// announceBody sends the head of a REST broadcast and no body, and returns the status.
func announceBody(t *testing.T, server *e2e.Server, size int) int {
	t.Helper()
	socket, err := net.Dial("tcp", server.Addr)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = socket.Close() }()
	_ = socket.SetDeadline(time.Now().Add(e2e.Timeout))
	fmt.Fprintf(socket, "POST /api/broadcast HTTP/1.1\r\nHost: test\r\napikey: %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n", e2e.Token("anon", ""), size)
	response, err := http.ReadResponse(bufio.NewReader(socket), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	return response.StatusCode
}
