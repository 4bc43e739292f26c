package phoenix

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
	"pgrealtime/worker"
)

const (
	defaultReplayLimit = 25
	maxReplayLimit     = 1000
	maxKeyBytes        = 1024
)

// joinConfig is the payload of a phx_join.
type joinConfig struct {
	hub.Join
	token       string
	ack         bool
	announce    bool // replication_ready
	wait        bool // a binding that cannot work fails the join
	presenceKey string
	bindings    [][]byte // as they were sent
}

// fields reads one object of a join's payload. It keeps the first error, so
// that callers need not check each field.
type fields struct {
	path   string
	object []byte
	err    *error
}

func (f fields) fail(key, want string) {
	if *f.err == nil {
		*f.err = fmt.Errorf("%s%s must be %s", f.path, key, want)
	}
}

// get returns nil for a field that is missing or null.
func (f fields) get(key string) []byte {
	if value := rawjson.Member(f.object, key); !rawjson.IsNull(value) {
		return value
	}
	return nil
}

func (f fields) child(key string) fields {
	value := f.get(key)
	if value != nil && !rawjson.IsObject(value) {
		f.fail(key, "an object")
	}
	return fields{f.path + key + ".", value, f.err}
}

func (f fields) boolean(key string, fallback bool) bool {
	value := f.get(key)
	if value == nil {
		return fallback
	}
	truth, ok := rawjson.Bool(value)
	if !ok {
		f.fail(key, "true or false")
	}
	return truth
}

func (f fields) text(key, fallback string) string {
	value := f.get(key)
	text, ok := rawjson.String(value)
	if value != nil && !ok {
		f.fail(key, "a string")
	}
	if text == "" {
		return fallback
	}
	return text
}

func (f fields) number(key string, fallback, least float64) float64 {
	value := f.get(key)
	if value == nil {
		return fallback
	}
	n, err := strconv.ParseFloat(string(value), 64)
	if err != nil || n < least {
		f.fail(key, fmt.Sprintf("a number, at least %g", least))
		return fallback
	}
	return n
}

func (f fields) list(key string) [][]byte {
	value := f.get(key)
	if !rawjson.IsArray(value) {
		if value != nil {
			f.fail(key, "an array")
		}
		return nil
	}
	return slices.Collect(rawjson.Elements(value))
}

func parseJoin(payload []byte) (c joinConfig, err error) {
	top := fields{object: payload, err: &err}
	if !rawjson.IsNull(payload) && !rawjson.IsObject(payload) {
		top.fail("the payload", "an object")
	}
	c.token = top.text("access_token", "")
	if cursor := rawjson.Member(payload, "resume_from"); cursor != nil {
		c.Cursors = true
		c.ResumeFrom, _ = rawjson.String(cursor) // what is no cursor does not resume
	}

	config := top.child("config")
	c.Topic.Private = config.boolean("private", false)

	broadcast := config.child("broadcast")
	c.ack, c.Self = broadcast.boolean("ack", false), broadcast.boolean("self", false)
	c.Receive, c.announce = broadcast.boolean("receive", true), broadcast.boolean("replication_ready", false)
	if replay := broadcast.child("replay"); replay.object != nil {
		c.ReplaySince = time.UnixMilli(int64(math.Min(replay.number("since", 0, 0), 1e14)))
		c.ReplayLimit = int(math.Min(replay.number("limit", defaultReplayLimit, 1), maxReplayLimit))
	}

	presence := config.child("presence")
	c.Presence = presence.boolean("enabled", presence.object != nil)
	c.presenceKey = parsePresenceKey(presence)

	c.wait = config.child("postgres_changes_options").boolean("wait", false)
	c.bindings = config.list("postgres_changes")
	for i, object := range c.bindings {
		key := fmt.Sprintf("postgres_changes[%d]", i)
		if !rawjson.IsObject(object) {
			config.fail(key, "an object")
		}
		c.Bindings = append(c.Bindings, parseBinding(fields{config.path + key + ".", object, &err}))
	}
	return c, err
}

// reservedKeys would break every stock peer, which keeps the presence state in
// a plain object and takes one with ids for a row change.
var reservedKeys = []string{
	"ids",
	"__proto__", "__defineGetter__", "__defineSetter__", "__lookupGetter__", "__lookupSetter__", "constructor",
	"hasOwnProperty", "isPrototypeOf", "propertyIsEnumerable", "toLocaleString", "toString", "valueOf",
}

func parsePresenceKey(presence fields) string {
	key := string(presence.get("key"))
	if _, err := strconv.ParseFloat(key, 64); err != nil { // apps pass numeric ids
		key = presence.text("key", "")
	}
	if len(key) > maxKeyBytes || slices.Contains(reservedKeys, key) {
		presence.fail("key", fmt.Sprintf("at most %d bytes long, and neither ids nor a property that every JavaScript object has", maxKeyBytes))
	}
	return key
}

func parseBinding(f fields) worker.Binding {
	b := worker.Binding{
		Event: strings.ToUpper(f.text("event", worker.All)), Schema: f.text("schema", "public"), Table: f.text("table", worker.All),
		Filter: f.text("filter", ""), Scope: f.text("scope", ""),
	}
	if !slices.Contains([]string{worker.All, "INSERT", "UPDATE", "DELETE"}, b.Event) {
		f.fail("event", "INSERT, UPDATE, DELETE or *")
	}
	if !slices.Contains([]string{"", "all", "in", "out"}, b.Scope) {
		f.fail("scope", "all, in or out")
	}
	for _, value := range f.list("select") {
		column, ok := rawjson.String(value)
		if !ok {
			f.fail("select", "an array of column names")
		}
		b.Select = append(b.Select, column)
	}
	return b
}

// persistOption returns a broadcast's persist option, or nil if it is off.
func persistOption(m *message) []byte {
	option := rawjson.Member(m.metadata, "persist")
	if on, ok := rawjson.Bool(option); rawjson.IsNull(option) || ok && !on {
		return nil
	}
	return option
}

func parseTTL(option []byte) (ttl time.Duration, err error) {
	if _, ok := rawjson.Bool(option); ok {
		return 0, nil
	}
	f := fields{"persist.", option, &err}
	if !rawjson.IsObject(option) {
		fields{err: &err}.fail("persist", `true or {"ttl": seconds}`)
	}
	return hub.TTL(f.number("ttl", 0, 0.001)), err
}
