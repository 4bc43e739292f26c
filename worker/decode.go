package worker

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"

	"pgrealtime/policies"
)

// decoder turns the pgoutput messages of one connection into events.
type decoder struct {
	epoch     uint64
	relations map[uint32]*relation
	types     *typeCache

	txn      *transaction // nil between transactions
	at       position
	volatile string
	scratch  []value
}

// decode returns the message's event, if it is one, or the LSN after the
// transaction, if it is a commit. It keeps no reference to data.
func (d *decoder) decode(data []byte) (e *event, end uint64, err error) {
	if len(data) < 5 {
		return nil, 0, errTruncated
	}
	switch op := data[0]; op {
	case 'I', 'U', 'D':
		rel := d.relations[binary.BigEndian.Uint32(data[1:])]
		if rel == nil || d.txn == nil {
			return nil, 0, errors.New("a row came without its relation or transaction")
		}
		e, err = d.row(op, rel, string(data[5:]))
		return e, 0, err
	case 'B', 'C', 'R':
	default: // types, origins and TRUNCATE, for which the protocol has no event
		return nil, 0, nil
	}
	message, err := pglogrepl.Parse(data)
	if err != nil {
		return nil, 0, err
	}
	switch m := message.(type) {
	case *pglogrepl.BeginMessage:
		d.txn = &transaction{xid: m.Xid, committed: m.CommitTime, arrived: time.Now()}
		d.at, d.volatile = position{epoch: d.epoch, lsn: uint64(m.FinalLSN)}, ""
	case *pglogrepl.CommitMessage:
		if d.txn == nil {
			return nil, 0, errors.New("a commit came without its transaction")
		}
		d.txn, end = nil, uint64(m.TransactionEndLSN)
	case *pglogrepl.RelationMessage:
		d.relations[m.RelationID] = newRelation(m)
		d.types.forget()
	}
	return nil, end, nil
}

func (d *decoder) row(op byte, rel *relation, tuples string) (*event, error) {
	if !rel.ours() {
		d.at.ordinal++
		return &event{at: d.at, txn: d.txn, relation: rel, op: op, tuples: tuples, volatile: d.volatile}, nil
	}
	if op != 'I' { // the user's publication may cover all tables
		return nil, nil
	}
	d.at.ordinal = (d.at.ordinal>>32 + 1) << 32
	values, _, err := parseTuple(d.scratch[:0], tuples)
	if d.scratch = values; err != nil || len(values) != len(rel.columns) {
		return nil, errTruncated
	}
	field := func(name string) *string {
		if i := rel.column(name); i >= 0 && values[i].state == present {
			return &values[i].text
		}
		return nil
	}
	text := func(name string) string {
		if text := field(name); text != nil {
			return *text
		}
		return ""
	}

	e := &event{at: d.at, txn: d.txn}
	switch {
	case rel.name.table == "messages" && text("extension") == policies.Broadcast:
		m := &Message{Topic: Topic{text("topic"), text("private") != "f"}, ID: text("id"), Event: text("event"), Payload: text("payload")}
		if bytes := field("binary_payload"); bytes != nil {
			raw, err := hex.DecodeString(strings.TrimPrefix(*bytes, `\x`))
			if err != nil {
				return nil, fmt.Errorf("binary_payload: %w", err)
			}
			// Copies, so that the hexadecimal text is not kept.
			m.Topic.Name, m.ID, m.Event = strings.Clone(m.Topic.Name), strings.Clone(m.ID), strings.Clone(m.Event)
			m.Payload, m.Binary = string(raw), true
		} else if m.Payload == "" {
			m.Payload = "null"
		}
		e.message = m
	case rel.name.table == "signals" && text("kind") == "reauthorize":
		e.reauthorization = &reauthorization{}
		if field("topic") != nil {
			e.reauthorization.topic = new(text("topic"))
		}
		if field("sub") != nil {
			e.reauthorization.subject = new(text("sub"))
		}
	case rel.name.table == "signals" && text("kind") == "volatile":
		d.volatile = text("data")
		return nil, nil
	default:
		return nil, nil
	}
	return e, nil
}

// value is one column of a row version.
type value struct {
	text  string
	json  string // set where only Postgres can convert the text
	state valueState
}

type valueState uint8

const (
	// absent means that the WAL does not have the value. It is never taken for NULL.
	absent valueState = iota
	null
	present
)

var errTruncated = errors.New("a pgoutput message is malformed")

// parseTuple appends the values of the tuple at the start of data, after its
// one-byte tag. The values are slices of data, which pglogrepl would copy one
// by one.
func parseTuple(values []value, data string) (_ []value, rest string, err error) {
	if len(data) < 3 {
		return values, "", errTruncated
	}
	count := int(data[1])<<8 | int(data[2])
	for data = data[3:]; count > 0; count-- {
		switch {
		case strings.HasPrefix(data, "n"):
			values, data = append(values, value{state: null}), data[1:]
		case strings.HasPrefix(data, "u"): // an unchanged TOAST value
			values, data = append(values, value{}), data[1:]
		case strings.HasPrefix(data, "t") && len(data) >= 5:
			size := int(data[1])<<24 | int(data[2])<<16 | int(data[3])<<8 | int(data[4])
			if size < 0 || size > len(data)-5 {
				return values, "", errTruncated
			}
			values, data = append(values, value{text: data[5 : 5+size], state: present}), data[5+size:]
		default:
			return values, "", errTruncated
		}
	}
	return values, data, nil
}
