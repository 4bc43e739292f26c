package cluster_test

import (
	"testing"

	natsd "github.com/nats-io/nats-server/v2/server"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestDeploymentsOnOneNATSStayApart(t *testing.T) {
	t.Parallel()
	broker, one, two := startBroker(t, &natsd.Options{}), testdb.New(t), testdb.New(t)
	// By default a database is a deployment. A name overrides that, in both directions.
	derived := startNodes(t, one, broker.url(), broker.url())
	stranger := startNodes(t, two, broker.url())[0]
	named := []*e2e.Server{
		e2e.Serve(t, one.URL, "--nats-url", broker.url(), "--deployment", "blue"),
		e2e.Serve(t, two.URL, "--nats-url", broker.url(), "--deployment", "blue"),
	}
	awaitPeers(t, named...)
	awaitPeers(t, derived...)

	ann, bob, cat := enter(t, derived[0], "room", "ann"), enter(t, stranger, "room", "bob"), enter(t, named[0], "room", "cat")
	withAnn, withBob, withCat := watch(t, derived[1], "room", ""), watch(t, stranger, "room", ""), watch(t, named[1], "room", "")
	withAnn.has("ann=here")
	withBob.has("bob=here")
	withCat.has("cat=here")
	for range 2 {
		say(t, bob.Channel, "bob")
		hear(t, "bob", withBob.Channel)
		say(t, ann.Channel, "ann")
		hear(t, "ann", withAnn.Channel)
		say(t, cat.Channel, "cat")
		hear(t, "cat", withCat.Channel)
	}
}

func TestNodesWithoutNATSWarnOfEachOther(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	for _, node := range []*e2e.Server{e2e.Serve(t, db.URL), e2e.Serve(t, db.URL)} {
		node.WaitLog(t, "level=WARN", "another node", "will not cross", "--nats-url")
	}
}
