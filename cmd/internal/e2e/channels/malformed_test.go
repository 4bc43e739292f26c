package channels

import (
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

func TestMalformedFramesAffectNobodyElse(t *testing.T) {
	t.Parallel()
	s := start(t)
	bystanders := []*e2e.Channel{s.anon(t).Join("r", public), s.Connect(t, e2e.Options{Version: e2e.V1}).Join("r", public)}
	// try has a member of the bystanders' channel misbehave, and sees a marker arrive next.
	try := func(name, version string, misbehave func(*testing.T, *e2e.Client)) {
		t.Run(name, func(t *testing.T) {
			misbehave(t, s.Connect(t, e2e.Options{Version: version}).Join("r", public).Client)
			say(s.anon(t).Join("r", public), name).OK(t)
		})
		if !t.Failed() {
			for _, ch := range bystanders {
				hears(t, ch, name)
			}
		}
	}

	for _, bad := range []struct{ name, version, text string }{
		{"empty text", e2e.V2, ``},
		{"not JSON", e2e.V2, `hello`},
		{"cut short", e2e.V2, `["1","2","r","broadcast",{"event":`},
		{"too few parts", e2e.V2, `["1","2","r"]`},
		{"too many parts", e2e.V2, `["1","2","r","broadcast",{},{}]`},
		{"trailing text", e2e.V2, `["1","2","r","broadcast",{}] x`},
		{"an object on version 2", e2e.V2, `{"topic":"r","event":"broadcast","payload":{}}`},
		{"a numeric topic", e2e.V2, `["1","2",3,"phx_join",{}]`},
		{"an object as ref", e2e.V2, `["1",{},"r","broadcast",{}]`},
		{"an unknown event", e2e.V2, `["1","2","r","postgres_changes",{"ids":[1]}]`},
		{"invalid UTF-8", e2e.V2, "[\"1\",\"2\",\"r\",\"broadcast\",{\"event\":\"\xff\"}]"},
		{"an array on version 1", e2e.V1, `["1","2","r","broadcast",{}]`},
		{"no event", e2e.V1, `{"topic":"r","payload":{},"ref":"2"}`},
		{"null", e2e.V1, `null`},
	} {
		try(bad.name, bad.version, func(t *testing.T, c *e2e.Client) {
			c.WriteText(bad.text)
			complaint(t, c)
		})
	}

	for _, bad := range []struct{ name, version, data string }{
		{"empty binary", e2e.V2, ""},
		{"a short header", e2e.V2, "\x03\x01\x01"},
		{"sizes past the end", e2e.V2, "\x03\xff\xff\xff\xff\xff\x0012r"},
		{"an unknown kind", e2e.V2, "\x09\x01\x01\x01\x01\x00\x0012re"},
		{"an unknown encoding", e2e.V2, "\x03\x01\x01\x01\x01\x00\x0712re"},
		{"metadata that is not JSON", e2e.V2, "\x03\x01\x01\x01\x01\x01\x0012re{"},
		{"an event that is not UTF-8", e2e.V2, "\x03\x01\x01\x01\x01\x00\x0112r\xff{}"},
		{"binary on version 1", e2e.V1, "\x03\x01\x01\x01\x01\x00\x0012re"},
	} {
		try(bad.name, bad.version, func(t *testing.T, c *e2e.Client) {
			c.WriteBinary([]byte(bad.data))
			complaint(t, c)
		})
	}

	const mask = "\x00\x00\x00\x00"
	for name, wire := range map[string]string{
		"a length with the top bit set": "\x82\xff\x80\x00\x00\x00\x00\x00\x00\x01" + mask,
		"a length of all ones":          "\x82\xff\xff\xff\xff\xff\xff\xff\xff\xff" + mask,
		"a length of a terabyte":        "\x82\xff\x00\x00\x01\x00\x00\x00\x00\x00" + mask,
		"no mask":                       "\x81\x02[]",
		"a reserved opcode":             "\x83\x80" + mask,
		"a stray continuation":          "\x80\x80" + mask,
	} {
		try(name, e2e.V2, func(t *testing.T, c *e2e.Client) {
			must(c.NetConn().Write([]byte(wire)))
			if code, _ := c.WaitClosed(); code < 1002 {
				t.Errorf("want a close frame with an error code, got %d", code)
			}
		})
	}

	e2e.Eventually(t, "only the bystanders to be connected", func() bool { return s.Metric(t, "pgrealtime_connections") == 2 })
}

func TestAFragmentedMessageIsOneMessage(t *testing.T) {
	t.Parallel()
	c := start(t).anon(t)
	const mask = "\x00\x00\x00\x00"
	must(c.NetConn().Write([]byte("\x01\x8a" + mask + `[null,"f",` + "\x89\x80" + mask + "\x80\x99" + mask + `"phoenix","heartbeat",{}]`)))
	c.Reply("f").OK(t)
}
