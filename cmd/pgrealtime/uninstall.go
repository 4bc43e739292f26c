package main

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"pgrealtime/migrations"
)

func uninstallCommand() *cli.Command {
	return &cli.Command{
		Name:  "uninstall",
		Usage: "Remove the replication slot and what the migrations installed",
		Flags: []cli.Flag{
			databaseURLFlag(),
			&cli.BoolFlag{Name: "yes", EnvVars: env("yes"), Usage: "confirm the removal"},
		},
		Action: onDatabase(func(c *cli.Context, url string) error {
			if !c.Bool("yes") {
				return errors.New("uninstall drops the replication slot and what pgrealtime installed, " +
					"including realtime.messages with its messages and policies unless that was adopted: add --yes to go ahead")
			}
			if err := migrations.Uninstall(c.Context, url, func(line string) { fmt.Fprintln(c.App.Writer, line) }); err != nil {
				return err
			}
			fmt.Fprintln(c.App.Writer, "pgrealtime is uninstalled")
			return nil
		}),
	}
}
