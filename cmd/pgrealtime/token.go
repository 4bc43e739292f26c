package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"pgrealtime/cmd/internal/token"
)

func tokenCommand() *cli.Command {
	return &cli.Command{
		Name:  "token",
		Usage: "Print a signed token",
		Flags: []cli.Flag{
			jwtSecretFlag(),
			&cli.StringFlag{Name: "role", EnvVars: env("role"), Value: "authenticated", Usage: "the database `ROLE` that policies run as"},
			&cli.StringFlag{Name: "sub", EnvVars: env("sub"), Usage: "the user's `ID`; auth.uid() needs a UUID"},
			&cli.DurationFlag{Name: "ttl", EnvVars: env("ttl"), Value: time.Hour, Usage: "the token lasts this `DURATION`; a negative one makes an expired token"},
			&cli.StringFlag{Name: "claims", EnvVars: env("claims"), Usage: "further claims, as a `JSON` object"},
		},
		Action: func(c *cli.Context) error {
			if c.Args().Present() {
				return errors.New("token takes only flags, as in: pgrealtime token --role authenticated --sub ID")
			}
			claims := token.Claims{Role: c.String("role"), Subject: c.String("sub"), Issued: time.Now(), TTL: c.Duration("ttl")}
			if extra := c.String("claims"); extra != "" && json.Unmarshal([]byte(extra), &claims.Extra) != nil {
				return errors.New(`--claims must be a JSON object, such as '{"team": 7}'`)
			}
			signed, err := token.Sign(c.String("jwt-secret"), claims)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(c.App.Writer, signed)
			return err
		},
	}
}
