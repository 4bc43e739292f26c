package dev

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"pgrealtime/cmd/internal/token"
)

const (
	keysFile = "keys.json"
	tokenTTL = 10 * 365 * 24 * time.Hour
)

// keys determines every token that dev hands out, so keeping it keeps them all.
type keys struct {
	Secret string    `json:"jwt_secret"`
	Issued time.Time `json:"issued"`
}

// loadKeys returns the keys kept in dir, making them if there are none.
// With no dir, it makes keys and keeps them nowhere.
func loadKeys(dir string) (keys, error) {
	fresh := keys{Secret: rand.Text() + rand.Text(), Issued: time.Now().UTC().Truncate(time.Second)}
	if dir == "" {
		return fresh, nil
	}
	path := filepath.Join(dir, keysFile)
	content, err := os.ReadFile(filepath.Clean(path))
	if errors.Is(err, fs.ErrNotExist) {
		return fresh, fresh.save(path)
	}
	if err != nil {
		return keys{}, fmt.Errorf("--data must name a folder that you can read: %w", err)
	}
	var kept keys
	if json.Unmarshal(content, &kept) != nil || kept.Secret == "" || kept.Issued.IsZero() {
		return keys{}, fmt.Errorf("%s does not hold keys that dev wrote: move it away to get new ones", path)
	}
	return kept, nil
}

func (k keys) save(path string) error {
	content, err := json.Marshal(k) //nolint:gosec // Keeping the secret is the purpose.
	if err == nil {
		// Under root, Postgres runs as another user, who has to pass through this folder.
		err = os.MkdirAll(filepath.Dir(path), 0o711) //nolint:gosec // It cannot be listed, and all in it is private.
	}
	if err == nil {
		err = os.WriteFile(path, append(content, '\n'), 0o600)
	}
	if err != nil {
		return fmt.Errorf("--data must name a folder that you can write to: %w", err)
	}
	return nil
}

func (k keys) sign(role, subject string) (string, error) {
	return token.Sign(k.Secret, token.Claims{Role: role, Subject: subject, Issued: k.Issued, TTL: tokenTTL})
}
