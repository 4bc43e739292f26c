package phoenix

import (
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
)

const subscribeFailed = "Subscribing to PostgreSQL failed: "

func (s *session) join(m *message) {
	if r := s.tryJoin(m); r != nil {
		s.refuse(m, "channel refused", r)
	}
}

func (s *session) tryJoin(m *message) *hub.Refusal {
	config, err := parseJoin(m.payload)
	if err != nil {
		return hub.Refuse(hub.InvalidJoinPayload, "%s", err.Error())
	}
	if len(m.topic) > hub.MaxNameBytes {
		return hub.Refuse(hub.NameTooLong, "the topic, with any prefix, is longer than %d bytes", hub.MaxNameBytes)
	}
	config.Topic.Name = strings.TrimPrefix(m.topic, hub.TopicPrefix)
	if config.Identity, err = s.authenticate(config.token); err != nil {
		return hub.Unverified(err)
	}
	c := &channel{
		address: address{s.version, m.topic}, session: s, joinRef: m.joinRef,
		ack: config.ack, cursors: config.Cursors, presenceKey: config.presenceKey,
	}
	if rawjson.IsNull(c.joinRef) { // a 1.0.0 client may give the join only a ref
		c.joinRef = m.ref
	}
	for _, binding := range config.bindings {
		c.bindingBytes += int64(len(binding))
	}
	started := false
	defer func() {
		if !started {
			s.bindingBytes.Add(-c.bindingBytes)
		}
	}()
	if s.bindingBytes.Add(c.bindingBytes) > int64(s.hub.MaxBindingBytes) && c.bindingBytes > 0 {
		return hub.Refuse(hub.TooManyBindings, "the bindings of a connection may take %d bytes in all (--max-binding-bytes)", s.hub.MaxBindingBytes)
	}
	joined, problems, r := s.hub.Join(s.ctx, config.Join, c)
	if r != nil {
		return r
	}
	if c.joined = joined; config.wait && len(problems) > 0 {
		joined.Leave()
		return hub.Refuse(hub.BindingInvalid, "%s%s", subscribeFailed, strings.Join(problems, "; "))
	}
	if !s.inbox.Adopt(m.topic, c) {
		joined.Leave()
		return nil
	}
	started = true
	s.log.Debug("channel joined", "topic", config.Topic.Name, "private", config.Topic.Private, "role", config.Identity.Role)

	reply := c.reply(m, "ok", joinResponse(&config, joined))
	joined.Start(s.ctx, func() {
		if s.ended.Load() {
			s.conn.Send(reply)
		} else {
			s.conn.SendFirst(reply)
		}
		if len(config.Bindings) > 0 {
			c.announceBindings(len(config.Bindings), problems)
		}
	})
	if config.announce {
		s.inbox.Go(c.announceReplication)
	}
	return nil
}

// authenticate returns the identity for a join's or refresh's token.
func (s *session) authenticate(token string) (*policies.Identity, error) {
	if token == "" || s.hub.Verifier.Opaque(token) {
		if s.identity.Expired() {
			return nil, policies.ErrExpired
		}
		return s.identity, nil
	}
	return s.hub.Verifier.Verify(s.ctx, token, s.headers)
}

func joinResponse(config *joinConfig, joined *hub.Channel) []byte {
	b := []byte(`{"postgres_changes":[`)
	for i, binding := range config.bindings {
		if i > 0 {
			b = append(b, ',')
		}
		echo := rawjson.Without(binding, "id")
		if b = append(b, echo[:len(echo)-1]...); len(echo) > len("{}") {
			b = append(b, ',')
		}
		b = append(strconv.AppendInt(append(b, `"id":`...), int64(i+1), 10), '}')
	}
	b = append(b, ']')
	if joined.Cursor != "" {
		b = rawjson.AppendString(append(b, `,"cursor":`...), joined.Cursor)
	}
	if config.Cursors {
		b = strconv.AppendBool(append(b, `,"resumed":`...), joined.Resumed)
	}
	return append(b, '}')
}

// announceBindings says "Subscribed" unless no binding works.
func (c *channel) announceBindings(bindings int, problems []string) {
	if len(problems) < bindings {
		c.system("postgres_changes", "ok", "Subscribed to PostgreSQL")
	}
	for _, problem := range problems {
		c.Problem(problem)
	}
}

func (c *channel) announceReplication() {
	s := c.session
	for s.hub.Worker.Ready() != nil && c.joined.Do(func() {}) {
		select {
		case <-time.After(250 * time.Millisecond):
		case <-s.ctx.Done():
			return
		}
	}
	c.joined.Do(func() { c.system("system", "ok", "Replication connection established") })
}

func (c *channel) key() string {
	if c.presenceKey == "" {
		c.presenceKey = uuid.NewString()
	}
	return c.presenceKey
}
