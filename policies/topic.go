package policies

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
)

// The values of realtime.messages.extension that policies tell apart.
const (
	Broadcast = "broadcast"
	Presence  = "presence"
)

// Action is what an identity wants to do on a private topic.
type Action string

// Reading takes a SELECT policy on realtime.messages, and writing an INSERT policy.
const (
	Read  Action = "SELECT"
	Write Action = "INSERT"
)

const (
	topicRunners    = 2
	topicsPerBatch  = 512
	maxQueuedTopics = 1 << 16
	topicAttempts   = 5
)

type topicRequest struct {
	ctx       context.Context
	identity  *Identity
	topic     string
	action    Action
	extension string
	err       error
	done      chan struct{}
}

// topicQueue gathers concurrent topic checks into batches. Its runners live
// only while there is work.
type topicQueue struct {
	mu      sync.Mutex
	waiting []*topicRequest
	running int
	runners sync.WaitGroup
}

// Authorize asks the policies of realtime.messages about a made-up row of the
// topic and extension. It returns nil, a *Denial, or a passing fault.
func (j *Judge) Authorize(ctx context.Context, id *Identity, topic string, action Action, extension string) error {
	for attempt := 1; ; attempt++ {
		request := &topicRequest{ctx: ctx, identity: id, topic: topic, action: action, extension: extension, done: make(chan struct{})}
		err := j.enqueue(request)
		if errors.Is(err, ErrSlow) {
			j.answerTopics(ctx, Patient, []*topicRequest{request})
			err = request.err
		}
		if !Passing(err) || errors.Is(err, ErrTimeout) || attempt == topicAttempts {
			return err
		}
		select {
		case <-time.After(time.Duration(attempt) * quickBudget / 2):
		case <-ctx.Done():
			return err
		}
	}
}

func (j *Judge) enqueue(request *topicRequest) error {
	q := &j.topics
	q.mu.Lock()
	if len(q.waiting) >= maxQueuedTopics {
		q.mu.Unlock()
		return errors.New("too many checks wait for the database")
	}
	q.waiting = append(q.waiting, request)
	// A second runner would halve the batches, so it joins only a backlog.
	if q.running == 0 || q.running < topicRunners && len(q.waiting) > topicsPerBatch {
		q.running++
		q.runners.Go(j.runTopics)
	}
	q.mu.Unlock()
	select {
	case <-request.done:
		return request.err
	case <-request.ctx.Done():
		return request.ctx.Err()
	}
}

func (j *Judge) runTopics() {
	q := &j.topics
	for {
		q.mu.Lock()
		n := min(len(q.waiting), topicsPerBatch)
		batch := slices.Clone(q.waiting[:n])
		if q.waiting = q.waiting[n:]; n == 0 {
			q.waiting = nil
			q.running--
			q.mu.Unlock()
			return
		}
		q.mu.Unlock()
		batch = slices.DeleteFunc(batch, func(r *topicRequest) bool { return r.ctx.Err() != nil })
		if len(batch) > 0 {
			j.answerTopics(context.Background(), Shared, batch)
		}
		for _, request := range batch {
			close(request.done)
		}
	}
}

// answerTopics sets the err of each request.
func (j *Judge) answerTopics(ctx context.Context, class Class, requests []*topicRequest) {
	s, err := j.Open(ctx, class, requests[0].identity.User())
	if err == nil {
		err = s.answerTopics(context.WithoutCancel(ctx), requests) // as in Run
		s.Close()
	}
	if err != nil {
		for _, request := range requests {
			request.err = fmt.Errorf("checking the policies of realtime.messages: %s", err.Error())
		}
	}
}

func (s *Session) answerTopics(ctx context.Context, requests []*topicRequest) error {
	byRole := map[string]*Rules{}
	var asked []*topicRequest
	var questions []*Question
	for _, request := range requests {
		role := request.identity.Role
		rules := byRole[role]
		if rules == nil {
			var err error
			if rules, err = s.describeMessages(ctx, role); err != nil {
				return err
			}
			byRole[role] = rules
		}
		condition, denial := rules.topicCondition(request.action)
		if request.err = nil; denial != nil {
			request.err = denial
		} else if condition != nil {
			q := condition.question(rules, request.identity, rules.topicImage(condition.Columns, request.topic, request.extension))
			q.topic = request.topic
			asked, questions = append(asked, request), append(questions, q)
		}
	}
	if err := s.Ask(ctx, questions...); err != nil {
		return err
	}
	for i, q := range questions {
		switch request := asked[i]; {
		case Passing(q.Err):
			request.err = q.Err
		case q.Err != nil:
			request.err = &Denial{Cause: PolicyError, Err: q.Err, Advice: "a policy on realtime.messages raised an error; see the server's log, or run pgrealtime check"}
		case len(q.Passed()) == 0:
			request.err = &Denial{Cause: PolicyFalse, Advice: fmt.Sprintf("no %s policy on realtime.messages admits this token; pgrealtime check shows why", request.action)}
		}
	}
	return nil
}

func (s *Session) describeMessages(ctx context.Context, role string) (*Rules, error) {
	j := s.judge
	if rules, err := s.Describe(ctx, j.messages.Load(), role); err == nil && rules.Schema == "realtime" && rules.Name == "messages" {
		return rules, nil
	}
	oid, err := s.FindTable(ctx, "realtime", "messages")
	if errors.Is(err, ErrNoTable) {
		return nil, errors.New("realtime.messages does not exist; run pgrealtime migrate up")
	} else if err != nil {
		return nil, err
	}
	j.messages.Store(oid)
	return s.Describe(ctx, oid, role)
}

// FindTable returns the OID of the table with exactly this schema and name.
func (s *Session) FindTable(ctx context.Context, schema, name string) (uint32, error) {
	var oid uint32
	if strings.ContainsRune(schema+name, 0) {
		return 0, ErrNoTable
	}
	err := s.Catalog(ctx, `SELECT c.oid FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
		WHERE n.nspname = $1::text AND c.relname = $2::text AND c.relkind IN ('r', 'p')`,
		[]any{schema, name}, []any{&oid}, nil)
	if err == nil && oid == 0 {
		err = ErrNoTable
	}
	return oid, err
}

// topicCondition returns what must hold for the action. With neither a
// condition nor a denial, the role bypasses the policies.
func (r *Rules) topicCondition(action Action) (*Condition, *Denial) {
	if r.badRole != nil {
		return nil, r.badRole
	}
	for _, name := range [...]string{"topic", "event", "payload"} {
		if i := r.Column(name); i < 0 || action == Read && !r.Columns[i].Granted || action == Write && !r.Columns[i].insertable {
			return nil, r.noGrant(string(action))
		}
	}
	condition := &r.Read
	if action == Write {
		condition = &r.insert
	}
	switch {
	case !r.Enforced:
		return nil, nil
	case !condition.Exists:
		return nil, &Denial{Cause: NoPolicy, Advice: fmt.Sprintf("realtime.messages has no %s policy for the role %s; create one", action, r.roleSQL())}
	}
	return condition, nil
}

// topicImage makes up the row of realtime.messages that stands for a channel.
func (r *Rules) topicImage(columns []int, topic, extension string) *Images {
	image := make([]Value, len(columns))
	for i, index := range columns {
		switch r.Columns[index].Name {
		case "id":
			image[i].Text = uuid.NewString()
		case "topic":
			image[i].Text = topic
		case "extension":
			image[i].Text = extension
		case "private":
			image[i].Text = "t"
		case "inserted_at", "updated_at":
			image[i].Text = time.Now().UTC().Format("2006-01-02 15:04:05.999999+00")
		default:
			image[i].Null = true
		}
	}
	images := NewImages(len(columns))
	images.Add(image)
	return images
}
