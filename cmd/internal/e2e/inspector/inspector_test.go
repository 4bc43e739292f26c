//go:build chromium

// Package inspector drives the inspector page in headless Chromium.
package inspector

import (
	"os"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/quickstart"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

// With INSPECTOR_SCREENSHOTS set to a folder, the suite also leaves its pictures of the page there.
func TestInABrowser(t *testing.T) {
	dev := quickstart.OpenDev(t, e2e.Command(t, "dev", "--jwt-secret", e2e.Secret))
	serve := e2e.Serve(t, dev.Value(t, "Database URL"), "--inspector")
	e2e.Node(t, "inspector.test.js", map[string]string{
		"DEV_URL":     dev.Value(t, "API URL"),
		"SERVE_URL":   serve.URL(""),
		"ALICE_TOKEN": dev.Value(t, "alice's token"),
		"SERVICE_KEY": dev.Value(t, "Service key"),
	})
}
