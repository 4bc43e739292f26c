package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/urfave/cli/v2"

	"pgrealtime/cmd/internal/check"
	"pgrealtime/policies"
)

func checkCommand() *cli.Command {
	const own = section("")
	return &cli.Command{
		Name:        "check",
		Usage:       "Explain whether a token may read a topic or a row",
		UsageText:   "pgrealtime check --token TOKEN --topic TOPIC\npgrealtime check --token TOKEN --table NAME --key ID",
		Description: "Exits with 0 if reading is allowed, 1 if it is not, and 2 if that cannot be told.",
		Flags: append([]cli.Flag{
			databaseURLFlag(),
			jwtSecretFlag(),
			own.text("token", "", "the client's `TOKEN` or API key"),
			own.text("topic", "", "a private channel's `TOPIC`"),
			own.text("table", "", "a `[SCHEMA.]TABLE`"),
			own.text("key", "", "the row's primary `KEY`; a JSON array if it has several columns"),
			own.duration("check-timeout", 5*time.Second, "how long one policy may take"),
			own.toggle("json", false, "print the explanation as JSON"),
		}, tokenFlags()...),
		Action: func(c *cli.Context) error {
			allowed, err := runCheck(c)
			if err != nil {
				return cli.Exit("pgrealtime: "+err.Error(), 2)
			} else if !allowed {
				return cli.Exit("", 1)
			}
			return nil
		},
	}
}

func runCheck(c *cli.Context) (allowed bool, err error) {
	request := check.Request{Token: c.String("token"), Topic: c.String("topic"), Table: c.String("table"), Key: c.String("key"), Timeout: c.Duration("check-timeout")}
	byTopic, byRow := request.Topic != "" && request.Table == "", request.Topic == "" && request.Table != "" && c.IsSet("key")
	if request.Token == "" || !byTopic && !byRow || c.Args().Present() {
		return false, errors.New("check takes --token, and either --topic, or --table and --key")
	}
	if request.DatabaseURL, err = databaseURL(c); err != nil {
		return false, err
	}
	if request.Verifier, err = policies.NewVerifier(c.Context, readTokenConfig(c), slog.Default()); err != nil {
		return false, err
	}
	report, err := check.Run(c.Context, request)
	if err != nil {
		return false, err
	}
	if !c.Bool("json") {
		_, err = fmt.Fprint(c.App.Writer, report)
		return report.Allowed, err
	}
	encoder := json.NewEncoder(c.App.Writer)
	encoder.SetEscapeHTML(false)
	return report.Allowed, encoder.Encode(report)
}
