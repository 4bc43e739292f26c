package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"pgrealtime/cmd/internal/dev"
	"pgrealtime/sql/localdb"
)

func devCommand() *cli.Command {
	return &cli.Command{
		Name:  "dev",
		Usage: "Serve a chat example from a throwaway Postgres, with no configuration",
		Flags: append([]cli.Flag{
			&cli.StringFlag{Name: "data", EnvVars: env("data"), Usage: "keep the database and the keys in this `DIR`"},
			&cli.StringFlag{Name: "postgres-bin", EnvVars: env("postgres-bin"), Usage: "the `DIR` that holds postgres and initdb"},
			&cli.StringFlag{Name: "jwt-secret", EnvVars: []string{"JWT_SECRET"}, Usage: "sign and verify tokens with this `SECRET`", DefaultText: "a random one"},
		}, serverFlags()...),
		Subcommands:     []*cli.Command{devTokenCommand(), devPostCommand()},
		Action:          runDev,
		HideHelpCommand: true,
	}
}

func runDev(c *cli.Context) (err error) {
	if c.Args().Present() {
		return fmt.Errorf("dev has no command %q; see pgrealtime dev --help", c.Args().First())
	}
	settings, err := readSettings(c)
	if err != nil {
		return err
	}
	if err := dev.CheckAddress(c.String("listen")); err != nil {
		return err
	}

	// Neither a closed terminal nor a closed pipe may end the process before it has cleaned up.
	ctx, stop := signal.NotifyContext(c.Context, syscall.SIGHUP)
	defer stop()
	signal.Ignore(syscall.SIGPIPE)

	defer func() {
		if ctx.Err() != nil && errors.Is(err, context.Canceled) {
			err = nil // Ctrl-C during the start is no failure.
		}
	}()

	_, _ = fmt.Fprintln(c.App.ErrWriter, "Starting Postgres…")
	session, err := dev.Start(ctx, dev.Options{
		Postgres: localdb.Options{BinDir: c.String("postgres-bin"), Log: c.App.ErrWriter},
		DataDir:  c.String("data"),
		Secret:   c.String("jwt-secret"),
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, session.Stop()) }()

	settings.databaseURL = session.DatabaseURL()
	settings.tokens.Secret = session.Secret()
	settings.socket.Inspector = true
	settings.socket.Routes = session.Routes()
	return serve(ctx, settings, func(address net.Addr) {
		_, _ = fmt.Fprint(c.App.Writer, session.Welcome(ctx, address, c.String("tls-cert") != ""))
	})
}
