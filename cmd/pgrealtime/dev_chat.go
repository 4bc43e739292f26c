package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"pgrealtime/cmd/internal/dev"
	"pgrealtime/cmd/internal/listen"
)

func devTokenCommand() *cli.Command {
	return &cli.Command{
		Name:            "token",
		Usage:           "Print the token of a user of the running chat example",
		ArgsUsage:       "USER",
		Flags:           []cli.Flag{urlFlag()},
		HideHelpCommand: true,
		Action: withOperands(func(c *cli.Context, operands []string) error {
			if len(operands) != 1 {
				return errors.New("name one user, as in: pgrealtime dev token alice")
			}
			server, err := listen.ParseServer(c.String("url"))
			if err != nil {
				return err
			}
			token, err := dev.Client{Server: server}.Token(c.Context, operands[0])
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(c.App.Writer, token)
			return err
		}),
	}
}

func devPostCommand() *cli.Command {
	return &cli.Command{
		Name:            "post",
		Usage:           "Insert a message into the running chat example, as one of its users",
		ArgsUsage:       "USER TEXT",
		Flags:           []cli.Flag{urlFlag()},
		HideHelpCommand: true,
		Action: withOperands(func(c *cli.Context, operands []string) error {
			if len(operands) < 2 {
				return errors.New("name a user and a text, as in: pgrealtime dev post alice Hello")
			}
			server, err := listen.ParseServer(c.String("url"))
			if err != nil {
				return err
			}
			client := dev.Client{Server: server}
			if err := client.Post(c.Context, operands[0], strings.Join(operands[1:], " ")); err != nil {
				return err
			}
			_, err = fmt.Fprintf(c.App.ErrWriter, "inserted a row into chat.messages as %s\n", operands[0])
			return err
		}),
	}
}
