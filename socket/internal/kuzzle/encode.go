package kuzzle

import (
	"strconv"

	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/rawjson"
)

// dialect tells our frames from those of other dialects in a conn.Encodings.
const dialect = 'k'

// object is a JSON object in the making. Keys must need no escaping.
type object []byte

// newFrame starts a frame with room for its usual members and size more bytes.
func newFrame(size int) object { return object(conn.Buffer(size + 448)).open() }

func (o object) open() object { return append(o, '{') }

func (o object) close() []byte { return append(o, '}') }

func (o object) frame() *conn.Frame { return conn.Text(o.close()) }

func (o object) key(key string) object {
	if o[len(o)-1] != '{' {
		o = append(o, ',')
	}
	return append(append(append(o, '"'), key...), '"', ':')
}

func (o object) text(key, value string) object { return rawjson.AppendString(o.key(key), value) }

func (o object) number(key string, value int64) object {
	return strconv.AppendInt(o.key(key), value, 10)
}

// raw adds JSON, or null if there is none.
func (o object) raw(key string, value []byte) object {
	if len(value) == 0 {
		return append(o.key(key), "null"...)
	}
	return append(o.key(key), value...)
}

// optional adds a string, or null for nil.
func (o object) optional(key string, value *string) object {
	if value == nil {
		return o.raw(key, nil)
	}
	return o.text(key, *value)
}
