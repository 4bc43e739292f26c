package main

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
)

// benchCase compares its first side with each of the others.
type benchCase struct {
	name, title string
	sides       []side
	metrics     []metric
}

type side struct {
	name string
	run  runner
	// peer marks what is not pgrealtime.
	peer bool
	// untargeted marks a side that is shown for comparison only.
	untargeted bool
}

// runner sets one side up, measures it once and checks its deliveries.
type runner func(context.Context, *trial) (sample, error)

// sample holds figures by the name of their metric.
type sample map[string]float64

// metric is a figure and its target, a bound on the first side's median
// divided by the other's. With neither bound it is only reported.
type metric struct {
	name            string
	atLeast, atMost float64
}

const (
	deliveriesPerCPU    = "deliveries per CPU-second"
	deliveriesPerSecond = "deliveries/s"
	cpuPerDelivery      = "CPU ns per delivery"
	latencyP50          = "p50 ms"
	latencyP99          = "p99 ms"
	bytesPerConnection  = "bytes per connection"
	changesPerSecond    = "changes/s"
	timePerChange       = "µs per change"
	idleChange          = "ms for one change when idle"
	joinsPerSecond      = "joins/s"
	sendInLoop          = "µs inside a transaction"
	sendAlone           = "µs as its own transaction"
	messagesPerSecond   = "messages/s reached"
	timeToConverge      = "ms until all see all"
	diffsPerMember      = "diffs per member"
)

// growthSlack is what caches and noise may add to a cost that should be flat.
const growthSlack = 1.25

func allCases() []benchCase {
	return slices.Concat(socketCases(), rowCases(), databaseCases(), growthCases(), clusterCases())
}

func ours(run runner) side { return side{name: "pgrealtime", run: run} }

func socketCases() []benchCase {
	sides := func(run func(deployment) runner) []side {
		return []side{
			ours(run(oneNode)),
			{name: "centrifuge, tuned", run: run(centrifugeNode(tunedCentrifuge)), peer: true},
			{name: "centrifuge, defaults", run: run(centrifugeNode(stockCentrifuge)), peer: true},
		}
	}
	return []benchCase{
		{
			"burst", "1,000 subscribers, 200-byte messages, 256 in flight",
			sides(func(d deployment) runner { return burst(d, 1000, 256) }),
			[]metric{{name: deliveriesPerCPU, atLeast: 4}, {name: deliveriesPerSecond}},
		},
		{
			"paced", "1,000 subscribers, 25 messages/s", sides(paced),
			[]metric{{name: deliveriesPerCPU, atLeast: 1.3}, {name: latencyP99, atMost: 1}},
		},
		{
			"memory", "9,000 joined idle connections", sides(memory),
			[]metric{{name: bytesPerConnection, atMost: 0.5}},
		},
	}
}

func rowCases() []benchCase {
	var plain, filtered []benchCase
	for _, p := range []rowPolicy{ownerPolicy, bareOwnerPolicy, memberPolicy} {
		loop := side{name: "lookup loop", run: lookupLoop(p), peer: true}
		plain = append(plain, benchCase{
			"rows-" + p.name, "Row changes to 1,000 users under " + p.title,
			[]side{ours(rowChanges(p, false, 1000, 20_000)), loop},
			[]metric{{name: changesPerSecond, atLeast: 50}, {name: idleChange}},
		})
		filtered = append(filtered, benchCase{
			"filter-" + p.name, "Row changes to 1,000 users with an eq filter each, under " + p.title,
			[]side{ours(rowChanges(p, true, 1000, 50_000)), loop},
			[]metric{{name: changesPerSecond, atLeast: 150}, {name: idleChange}},
		})
	}
	return append(plain, filtered...)
}

func databaseCases() []benchCase {
	latencySides := func(p commitPace) []side {
		return []side{ours(triggerToSocket(p)), {name: "LISTEN/NOTIFY", run: triggerToListener(p), peer: true}}
	}
	return []benchCase{
		{
			"joins", "Private joins of 10,000 distinct users",
			[]side{
				ours(privateJoins),
				{name: "probe transaction", run: probeJoins(probeStepwise), peer: true},
				{name: "probe, pipelined", run: probeJoins(probePipelined), peer: true, untargeted: true},
			},
			[]metric{{name: joinsPerSecond, atLeast: 3}},
		},
		{
			"send", "Time of one realtime.send",
			[]side{ours(sendTime(viaSend)), {name: "bare INSERT", run: sendTime(viaInsert), peer: true}},
			[]metric{{name: sendInLoop, atMost: 1.4}, {name: sendAlone, atMost: 1.4}},
		},
		{
			"commit-idle", "Commit to client for a trigger's message, when idle", latencySides(idlePace),
			[]metric{{name: latencyP50, atMost: 2}, {name: latencyP99}},
		},
		{
			"commit-busy", "Commit to client for a trigger's message, at 5,000 messages/s", latencySides(busyPace),
			[]metric{{name: latencyP50}, {name: latencyP99}, {name: messagesPerSecond}},
		},
	}
}

func growthCases() []benchCase {
	sides := func(usual int, unit string, run func(size int) runner) []side {
		return []side{
			{name: formatFigure(float64(10*usual)) + " " + unit, run: run(10 * usual)},
			{name: formatFigure(float64(usual)) + " " + unit, run: run(usual)},
		}
	}
	flat := metric{name: cpuPerDelivery, atMost: growthSlack}
	return []benchCase{
		{
			"grow-subscribers", "A burst to 10,000 subscribers against 1,000",
			sides(1000, "subscribers", func(n int) runner { return burst(oneNode, n, 64) }),
			[]metric{flat},
		},
		{
			"grow-topics", "Database messages over 10,000 topics against 1,000",
			sides(1000, "topics", manyTopics),
			[]metric{flat},
		},
		{
			"grow-identities", "Row changes judged for 10,000 users against 1,000",
			sides(1000, "users", func(n int) runner { return rowChanges(ownerPolicy, false, n, 10_000) }),
			[]metric{{name: timePerChange, atMost: 10}, {name: idleChange}},
		},
		{
			"grow-presence", "A room of 1,000 who all track at once, against one of 100",
			sides(100, "members", presenceStorm),
			[]metric{flat, {name: timeToConverge}, {name: diffsPerMember}},
		},
	}
}

func clusterCases() []benchCase {
	return []benchCase{
		{
			"cross-burst", "The burst over two nodes and NATS",
			[]side{{name: "two nodes", run: burst(twoNodes, 1000, 256)}, {name: "one node", run: burst(oneNode, 1000, 256)}},
			[]metric{{name: deliveriesPerCPU}, {name: deliveriesPerSecond}},
		},
		{
			"cross-paced", "25 messages/s over two nodes and NATS",
			[]side{{name: "two nodes", run: paced(twoNodes)}, {name: "one node", run: paced(oneNode)}},
			[]metric{{name: latencyP50}, {name: latencyP99}},
		},
	}
}

// pick returns the cases that the comma-separated patterns name, in the order
// of the patterns.
func pick(cases []benchCase, patterns string) ([]benchCase, error) {
	var picked []benchCase
	taken := map[string]bool{}
	for pattern := range strings.SplitSeq(patterns, ",") {
		matched := false
		for _, c := range cases {
			ok, err := path.Match(strings.TrimSpace(pattern), c.name)
			if err != nil {
				return nil, fmt.Errorf("-cases %q: %w", pattern, err)
			}
			matched = matched || ok
			if ok && !taken[c.name] {
				taken[c.name] = true
				picked = append(picked, c)
			}
		}
		if !matched {
			return nil, fmt.Errorf("no case matches %q: -list shows them", pattern)
		}
	}
	return picked, nil
}
