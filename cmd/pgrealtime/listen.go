package main

import (
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/urfave/cli/v2"

	"pgrealtime/cmd/internal/dev"
	"pgrealtime/cmd/internal/listen"
	"pgrealtime/cmd/internal/token"
)

func listenCommand() *cli.Command {
	return &cli.Command{
		Name:            "listen",
		Usage:           "Print a channel's events as JSON lines",
		ArgsUsage:       "[TOPIC]",
		HideHelpCommand: true, // A topic may be named help.
		Flags: []cli.Flag{
			urlFlag(),
			&cli.StringFlag{Name: "token", EnvVars: env("token"), Usage: "join as this `TOKEN` or API key", DefaultText: "the role anon"},
			&cli.BoolFlag{Name: "private", EnvVars: env("private"), Usage: "join the private channel, where realtime.send delivers by default"},
			&cli.BoolFlag{Name: "presence", EnvVars: env("presence"), Usage: "print presence too"},
			&cli.StringFlag{Name: "table", EnvVars: env("table"), Usage: "print the row changes of this `[SCHEMA.]TABLE`"},
			&cli.StringFlag{Name: "filter", EnvVars: env("filter"), Usage: "only rows that match this `FILTER`, such as room=eq.1"},
			&cli.StringFlag{Name: "resume-from", EnvVars: env("resume-from"), Usage: "start after the line that had this `CURSOR`"},
			&cli.StringFlag{Name: "jwt-secret", EnvVars: []string{"JWT_SECRET"}, Usage: "with no --token, sign one for anon with this `SECRET`"},
		},
		Action: withOperands(runListen),
	}
}

func urlFlag() cli.Flag {
	return &cli.StringFlag{Name: "url", EnvVars: env("url"), Value: "http://127.0.0.1:4000", Usage: "the server's `URL`"}
}

func runListen(c *cli.Context, topics []string) (err error) {
	options := listen.Options{
		Private:    c.Bool("private"),
		Presence:   c.Bool("presence"),
		Table:      c.String("table"),
		Filter:     c.String("filter"),
		ResumeFrom: c.String("resume-from"),
		Events:     c.App.Writer,
		Status:     c.App.ErrWriter,
	}
	if len(topics) > 0 {
		options.Topic = topics[0]
	}
	switch {
	case len(topics) > 1:
		return errors.New("listen takes one topic: quote it if it has spaces, and put --token before a token")
	case options.Topic == "" && options.Table == "":
		return errors.New("name what to listen to: pgrealtime listen TOPIC, or pgrealtime listen --table NAME")
	case options.Filter != "" && options.Table == "":
		return errors.New("--filter applies to row changes: add --table NAME")
	}
	if options.Server, err = listen.ParseServer(c.String("url")); err != nil {
		return err
	}
	if options.Token, err = listenerToken(c, options.Server); err != nil {
		return err
	}
	return listen.Run(c.Context, options)
}

// listenerToken falls back on the role anon, for which it signs a token or asks dev for one.
func listenerToken(c *cli.Context, server *url.URL) (string, error) {
	if given := c.String("token"); given != "" {
		return given, nil
	}
	if secret := c.String("jwt-secret"); secret != "" {
		return token.Sign(secret, token.Claims{Role: "anon", Issued: time.Now(), TTL: 365 * 24 * time.Hour})
	}
	demo, err := dev.Client{Server: server}.Describe(c.Context)
	if err != nil {
		return "", fmt.Errorf("with no --token or JWT_SECRET, listen asks dev for its anon key: %w", err)
	}
	return demo.AnonKey, nil
}
