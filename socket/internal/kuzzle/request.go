package kuzzle

import (
	"encoding/json"

	"github.com/google/uuid"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
	"pgrealtime/worker"
)

// request is a frame from a client. Its slices point into the frame.
type request struct {
	size int
	// serial numbers the requests of a connection in the order of their arrival.
	serial uint64

	id, controller, action string
	collection
	jwt, scope, users string
	documentID        *string
	body, volatile    []byte // JSON objects, or nil
}

// collection names a table, and with it a topic.
type collection struct{ index, name string }

func (c collection) topic() worker.Topic {
	return worker.Topic{Name: c.index + ":" + c.name, Private: true}
}

// decode reads a frame. After a failure, the request has what could be read.
func (r *request) decode(frame []byte, maxDepth int) (f *failure) {
	r.size = len(frame)
	data, err := rawjson.Check(frame, maxDepth, 1)
	if err != nil {
		var readable struct{ RequestID string }
		_ = json.Unmarshal(frame, &readable) // it works if the frame is only too deep
		r.id = readable.RequestID
		return notJSON.fail("%s", err.Error())
	}
	if !rawjson.IsObject(data) {
		return notJSON.fail("a request must be a JSON object")
	}
	var documentID string
	texts := map[string]*string{
		"requestId": &r.id, "controller": &r.controller, "action": &r.action, "index": &r.index, "collection": &r.name,
		"jwt": &r.jwt, "scope": &r.scope, "users": &r.users, "_id": &documentID,
	}
	objects := map[string]*[]byte{"body": &r.body, "volatile": &r.volatile}
	for key, value := range rawjson.Members(data) {
		switch text, object := texts[key], objects[key]; {
		case rawjson.IsNull(value):
		case text != nil:
			var ok bool
			if *text, ok = rawjson.String(value); !ok {
				f = wrongType(key)
			}
		case object != nil && rawjson.IsObject(value):
			*object = value
		case object != nil:
			f = invalidType.fail("%q must be an object", key)
		}
	}
	if documentID != "" {
		r.documentID = &documentID
	}
	if r.id == "" {
		r.id = uuid.NewString()
	}
	return f
}

func wrongType(key string) *failure {
	switch key {
	case "scope":
		return invalidScope.fail(`"scope" must be all, in, out or none`)
	case "users":
		return invalidUsers.fail(`"users" must be all, in, out or none`)
	}
	return invalidType.fail("%q must be a string", key)
}

func missing(argument string) *failure {
	return missingArgument.fail("the argument %q is missing", argument)
}

func missingBody() *failure { return bodyRequired.fail(`the request needs a "body", which may be {}`) }

// checkCollection refuses a request that lacks a usable collection or a body.
func (r *request) checkCollection(h *hub.Hub) *failure {
	switch {
	case r.index == "":
		return missing("index")
	case r.name == "":
		return missing("collection")
	case r.body == nil:
		return missingBody()
	case r.index == worker.All || r.name == worker.All:
		return invalidArgument.fail("there are no wildcards; name a schema as the index and a table as the collection")
	}
	if refusal := h.CheckTopic(r.topic()); refusal != nil {
		return &failure{invalidArgument, refusal}
	}
	return nil
}

func (r *request) roomID() (string, *failure) {
	value := rawjson.Member(r.body, "roomId")
	switch id, ok := rawjson.String(value); {
	case r.body == nil:
		return "", missingBody()
	case rawjson.IsNull(value):
		return "", missing("body.roomId")
	case !ok:
		return "", wrongType("body.roomId")
	default:
		return id, nil
	}
}
