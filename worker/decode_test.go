package worker

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/jackc/pglogrepl"
)

func encodeTuple(values ...value) []byte {
	data := binary.BigEndian.AppendUint16([]byte{'N'}, uint16(len(values))) //nolint:gosec // parseTuple yields no more
	for _, v := range values {
		if data = append(data, "unt"[v.state]); v.state == present {
			data = append(binary.BigEndian.AppendUint32(data, uint32(len(v.text))), v.text...) //nolint:gosec // as above
		}
	}
	return data
}

func texts(texts ...string) (values []value) {
	for _, text := range texts {
		values = append(values, value{text: text, state: present})
	}
	return values
}

func FuzzTuple(f *testing.F) {
	f.Add(encodeTuple(value{}, value{state: null}, value{text: "é", state: present}, value{state: present}))
	f.Add([]byte("N\x00\x01t\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		values, rest, err := parseTuple(nil, string(data))
		if err != nil {
			return
		}
		if again := append(encodeTuple(values...), rest...); !slices.Equal(again[1:], data[1:]) {
			t.Fatalf("%q parses as %q", data, again)
		}
		var oracle pglogrepl.TupleData
		if _, err := oracle.Decode(data[1:]); err != nil || len(oracle.Columns) != len(values) {
			t.Fatalf("pglogrepl reads %d values of %q (%v), and we %d", len(oracle.Columns), data, err, len(values))
		}
		for i, column := range oracle.Columns {
			if string(column.Data) != values[i].text {
				t.Errorf("value %d is %q, and for pglogrepl %q", i, values[i].text, column.Data)
			}
		}
	})
}

const (
	messagesOID = 1
	signalsOID  = 2
	usersOID    = 3
)

// inTransaction returns a decoder that knows our two tables and one of the user's.
func inTransaction() *decoder {
	table := func(schema, name string, columns ...string) *relation {
		m := &pglogrepl.RelationMessage{Namespace: schema, RelationName: name}
		for _, column := range columns {
			m.Columns = append(m.Columns, &pglogrepl.RelationMessageColumn{Name: column})
		}
		return newRelation(m)
	}
	return &decoder{txn: &transaction{}, relations: map[uint32]*relation{
		messagesOID: table("realtime", "messages", "topic", "extension", "binary_payload"),
		signalsOID:  table("realtime", "signals", "kind", "topic"),
		usersOID:    table("public", "t", "id"),
	}}
}

func insert(oid uint32, tuple []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{'I'}, oid), tuple...)
}

func FuzzOurRows(f *testing.F) {
	f.Add(encodeTuple(texts("room", "broadcast", `\x00ff`)...))
	f.Add(encodeTuple(texts("reauthorize", "room")...))
	f.Fuzz(func(t *testing.T, tuple []byte) {
		for _, oid := range []uint32{messagesOID, signalsOID} {
			e, _, _ := inTransaction().decode(insert(oid, tuple))
			if e != nil && ((e.message != nil) != (oid == messagesOID) || (e.reauthorization != nil) != (oid == signalsOID)) {
				t.Errorf("table %d yields %+v", oid, e)
			}
		}
	})
}

func TestABroadcastHasOnePositionWithOrWithoutRowChanges(t *testing.T) {
	message, row := insert(messagesOID, encodeTuple(texts("room", "broadcast", "")...)), insert(usersOID, encodeTuple(texts("1")...))
	positions := func(stream ...[]byte) (ofMessages []position) {
		d, last := inTransaction(), position{}
		for _, data := range stream {
			e, _, err := d.decode(data)
			if err != nil || !last.before(e.at) {
				t.Fatalf("after %v comes %+v (%v)", last, e, err)
			}
			if last = e.at; e.message != nil {
				ofMessages = append(ofMessages, e.at)
			}
		}
		return ofMessages
	}
	if with, without := positions(row, message, row, row, message, row), positions(message, message); !slices.Equal(with, without) {
		t.Errorf("with rows %v, without %v", with, without)
	}
}
