package main

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"pgrealtime/migrations"
)

func migrateCommand() *cli.Command {
	subcommand := func(name, usage string, run func(*cli.Context, string) error) *cli.Command {
		return &cli.Command{Name: name, Usage: usage, Flags: []cli.Flag{databaseURLFlag()}, Action: onDatabase(run)}
	}
	return &cli.Command{
		Name:  "migrate",
		Usage: "Apply, revert, list or export the migrations",
		Subcommands: []*cli.Command{
			subcommand("up", "Apply the pending migrations", migrateUp),
			subcommand("down", "Revert the latest migration", migrateDown),
			subcommand("status", "List the migrations as applied or pending", migrateStatus),
			{Name: "export", Usage: "Write the migrations as files for your own goose", ArgsUsage: "DIR", Action: migrateExport},
		},
		Action: func(*cli.Context) error {
			return errors.New("migrate needs one of: up, down, status, export DIR")
		},
	}
}

// onDatabase is the action of a command that takes a database URL and no operand.
func onDatabase(run func(c *cli.Context, url string) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		if c.Args().Present() {
			return fmt.Errorf("%s takes only flags; give the database as --database-url", c.Command.Name)
		}
		url, err := databaseURL(c)
		if err != nil {
			return err
		}
		return run(c, url)
	}
}

func migrateUp(c *cli.Context, url string) error {
	pending, err := migrations.Pending(c.Context, url)
	if err != nil {
		return err
	}
	if err := migrations.Up(c.Context, url); err != nil {
		return err
	}
	fmt.Fprintf(c.App.Writer, "the schema is up to date (migrations applied: %d)\n", pending)
	return nil
}

func migrateDown(c *cli.Context, url string) error {
	name, err := migrations.Down(c.Context, url, func(notice string) { fmt.Fprintln(c.App.Writer, notice) })
	switch {
	case err != nil:
		return err
	case name == "":
		fmt.Fprintln(c.App.Writer, "there is no migration to revert")
	default:
		fmt.Fprintln(c.App.Writer, "reverted", name)
	}
	return nil
}

func migrateStatus(c *cli.Context, url string) error {
	list, err := migrations.Status(c.Context, url)
	for _, m := range list {
		state := "pending"
		if m.Applied {
			state = "applied"
		}
		fmt.Fprintln(c.App.Writer, state, m.Version, m.Name)
	}
	return err
}

func migrateExport(c *cli.Context) error {
	if c.NArg() != 1 {
		return errors.New("export takes one folder, as in: pgrealtime migrate export db/migrations")
	}
	written, err := migrations.Export(c.Args().First())
	for _, path := range written {
		fmt.Fprintln(c.App.Writer, path)
	}
	if err == nil && len(written) == 0 {
		fmt.Fprintln(c.App.ErrWriter, "the folder has every migration already")
	}
	return err
}
