// Command bench measures pgrealtime against its peers and baselines, and prints
// the figures as Markdown. It runs on Linux. docs/performance.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"strings"
	"syscall"
)

type options struct {
	cases          string
	rounds         int
	quick          bool
	noPeers        bool
	server         string
	serverFlags    string
	profile        string
	profileSeconds int
}

func main() {
	log.SetFlags(0)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		log.Fatal("bench: ", err)
	}
}

func run(ctx context.Context) error {
	if len(os.Args) == 4 && os.Args[1] == peerCommand {
		return servePeer(ctx, os.Args[2], os.Args[3])
	}
	var o options
	flag.StringVar(&o.cases, "cases", "*", "comma-separated `patterns` of the cases to run, such as burst,rows-*")
	flag.IntVar(&o.rounds, "rounds", 3, "how often to run each side of a case")
	flag.BoolVar(&o.quick, "quick", false, "use a tenth of every size and duration")
	flag.BoolVar(&o.noPeers, "no-peers", false, "skip the peers and baselines")
	flag.StringVar(&o.server, "server", "", "measure this `binary` instead of building one")
	flag.StringVar(&o.serverFlags, "server-flags", "", "space-separated `flags` to add to serve")
	flag.StringVar(&o.profile, "profile", "", "write the server's CPU and heap profiles to this `folder`")
	flag.IntVar(&o.profileSeconds, "profile-seconds", 3, "length of a CPU profile, from the start of the measured part")
	list := flag.Bool("list", false, "list the cases")
	flag.Parse()
	if flag.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q: pick cases with -cases", flag.Arg(0))
	}
	if o.rounds < 1 || o.profileSeconds < 1 {
		return errors.New("-rounds and -profile-seconds must be at least 1")
	}
	cases, err := pick(allCases(), o.cases)
	if err != nil {
		return err
	}
	if *list {
		for _, c := range cases {
			fmt.Printf("%-18s %s\n", c.name, c.title)
		}
		return nil
	}
	return measureAll(ctx, o, cases)
}

// measureAll prints each case as it ends. A missed target is a result; only a
// case that could not be measured is an error.
func measureAll(ctx context.Context, o options, cases []benchCase) (err error) {
	l, err := openLab(ctx, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.close()) }()

	fmt.Print(l.describe(), "\n\n", tableHeader)
	var failed []string
	for _, c := range cases {
		samples, err := measureCase(ctx, l, c)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			log.Printf("%s: %v", c.name, err)
			failed = append(failed, c.name)
			fmt.Print(failedRow(c))
			continue
		}
		fmt.Print(tableRows(c, samples))
	}
	if len(failed) > 0 {
		return fmt.Errorf("could not measure %s", strings.Join(failed, ", "))
	}
	return nil
}

// measureCase returns the samples of each side. The sides take turns, and each
// round starts with the next one, so that drift in the machine favours none.
func measureCase(ctx context.Context, l *lab, c benchCase) ([][]sample, error) {
	samples := make([][]sample, len(c.sides))
	for round := range l.rounds {
		for turn := range c.sides {
			i := (round + turn) % len(c.sides)
			s := c.sides[i]
			if s.peer && l.noPeers {
				continue
			}
			t := &trial{lab: l, label: c.name, profiled: i == 0 && l.profile != ""}
			got, err := t.run(ctx, s.run)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", s.name, err)
			}
			log.Printf("%s, round %d, %s: %s", c.name, round+1, s.name, got.describe(c.metrics))
			samples[i] = append(samples[i], got)
		}
	}
	return samples, nil
}
