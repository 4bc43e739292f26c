// Command pgrealtime serves the Supabase Realtime protocol from PostgreSQL.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/urfave/cli/v2"
)

// version is set by the linker in a release build.
var version string

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	app := &cli.App{
		Name:            "pgrealtime",
		Usage:           "Supabase Realtime for any PostgreSQL, in one binary",
		Version:         buildVersion(),
		HideHelpCommand: true,
		Action: func(c *cli.Context) error {
			if c.Args().Present() {
				return fmt.Errorf("there is no command %q; see pgrealtime --help", c.Args().First())
			}
			return cli.ShowAppHelp(c)
		},
		Commands: []*cli.Command{
			serveCommand(),
			checkCommand(),
			migrateCommand(),
			doctorCommand(),
			uninstallCommand(),
			devCommand(),
			tokenCommand(),
			listenCommand(),
		},
	}
	explainUsageErrors(app.Commands)
	if err := app.RunContext(ctx, os.Args); err != nil {
		fmt.Fprintln(os.Stderr, "pgrealtime:", err)
		os.Exit(1)
	}
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// explainUsageErrors keeps a wrong flag's error from scrolling away above the
// command's whole help.
func explainUsageErrors(commands []*cli.Command) {
	for _, command := range commands {
		command.OnUsageError = func(c *cli.Context, err error, _ bool) error {
			return fmt.Errorf("%w; see %s --help", err, c.Command.HelpName)
		}
		explainUsageErrors(command.Subcommands)
	}
}
