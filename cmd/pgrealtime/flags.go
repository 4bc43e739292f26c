package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"
)

// env returns the variable that stands for a flag.
func env(flag string) []string {
	return []string{"PGREALTIME_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))}
}

func databaseURLFlag() cli.Flag {
	return &cli.StringFlag{Name: "database-url", EnvVars: []string{"DATABASE_URL"}, Usage: "`URL` of the database; a direct connection, not a pooler"}
}

func jwtSecretFlag() cli.Flag {
	return &cli.StringFlag{Name: "jwt-secret", EnvVars: []string{"JWT_SECRET"}, Usage: "`SECRET` of HS256, HS384 and HS512 tokens"}
}

func databaseURL(c *cli.Context) (string, error) {
	if c.String("database-url") == "" {
		return "", errors.New("no database: set --database-url or DATABASE_URL, or try pgrealtime dev")
	}
	return c.String("database-url"), nil
}

// byteSize is a flag's value such as 65536, 64KiB or 4MB.
type byteSize int64

var sizeUnits = []struct {
	suffix string
	bytes  int64
}{{"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10}, {"GB", 1e9}, {"MB", 1e6}, {"kB", 1e3}, {"B", 1}, {"", 1}}

func (s *byteSize) Set(text string) error {
	for _, unit := range sizeUnits {
		digits, found := strings.CutSuffix(strings.ToLower(text), strings.ToLower(unit.suffix))
		if n, err := strconv.ParseInt(strings.TrimSpace(digits), 10, 64); found && err == nil && n > 0 && n < 1<<50/unit.bytes {
			*s = byteSize(n * unit.bytes)
			return nil
		}
	}
	return errors.New("a size is a positive number of bytes, or like 64KiB or 4MiB")
}

func (s *byteSize) String() string {
	for _, unit := range sizeUnits[:3] {
		if int64(*s)%unit.bytes == 0 {
			return fmt.Sprint(int64(*s)/unit.bytes, unit.suffix)
		}
	}
	return fmt.Sprint(int64(*s))
}
