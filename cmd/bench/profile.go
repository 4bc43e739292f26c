package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
)

// startProfiles starts the server's CPU profile. The function that it returns
// waits for that profile and takes one of the heap.
func (t *trial) startProfiles(ctx context.Context) (finish func() error) {
	if t.profilerURL == "" {
		return func() error { return nil }
	}
	cpu := make(chan error, 1)
	go func() { cpu <- t.saveProfile(ctx, "cpu", fmt.Sprintf("profile?seconds=%d", t.profileSeconds)) }()
	return func() error { return errors.Join(<-cpu, t.saveProfile(ctx, "heap", "heap")) }
}

func (t *trial) saveProfile(ctx context.Context, kind, path string) error {
	profile, err := fetch(ctx, t.profilerURL+path)
	if err != nil {
		return fmt.Errorf("%s profile: %w", kind, err)
	}
	return os.WriteFile(filepath.Join(t.profile, t.label+"."+kind+".pprof"), profile, 0o600)
}

// fetch returns the body of a 200 response, and leaves no connection open.
func fetch(ctx context.Context, url string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s %.200s", url, response.Status, body)
	}
	return body, err
}
