package main

import (
	"flag"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"
)

// withOperands lets flags follow a command's operands, as in `listen TOPIC --private`.
// urfave/cli itself stops reading flags at the first operand.
func withOperands(action func(c *cli.Context, operands []string) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		late := flag.NewFlagSet(c.Command.Name, flag.ContinueOnError)
		late.SetOutput(io.Discard)
		for _, f := range c.Command.Flags {
			define := late.Func
			if _, isBool := f.(*cli.BoolFlag); isBool {
				define = late.BoolFunc
			}
			for _, name := range f.Names() {
				define(name, "", func(value string) error { return c.Set(f.Names()[0], value) })
			}
		}

		var operands []string
		for rest := c.Args().Slice(); len(rest) > 0; rest = late.Args() {
			operands = append(operands, rest[0])
			if err := late.Parse(rest[1:]); err != nil {
				return fmt.Errorf("%w; see %s --help", err, c.Command.HelpName)
			}
		}
		if c.Bool("help") {
			return cli.ShowSubcommandHelp(c)
		}
		return action(c, operands)
	}
}
