package main

import (
	"encoding/json"
	"errors"

	"github.com/urfave/cli/v2"

	"pgrealtime/cmd/internal/doctor"
)

func doctorCommand() *cli.Command {
	return &cli.Command{
		Name:  "doctor",
		Usage: "Find what keeps events from arriving, and how to fix it",
		Flags: []cli.Flag{
			databaseURLFlag(),
			&cli.BoolFlag{Name: "json", EnvVars: env("json"), Usage: "print the findings as JSON"},
		},
		Action: onDatabase(func(c *cli.Context, url string) error {
			report := doctor.Examine(c.Context, url)
			if !c.Bool("json") {
				report.Print(c.App.Writer)
			} else if err := json.NewEncoder(c.App.Writer).Encode(report); err != nil {
				return err
			}
			if report.Failed() {
				return errors.New("doctor found errors")
			}
			return nil
		}),
	}
}
