package localdb

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// account is whom the server runs as. The zero value is the current user.
type account struct {
	name       string
	credential *syscall.Credential
}

// serverAccount picks an unprivileged account for root, whom PostgreSQL refuses.
func serverAccount() (account, error) {
	if os.Geteuid() != 0 {
		return account{}, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseUint(u.Uid, 10, 32)
		gid, gidErr := strconv.ParseUint(u.Gid, 10, 32)
		if uidErr == nil && gidErr == nil {
			return account{name, &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}, nil
		}
	}
	return account{}, errors.New("PostgreSQL does not run as root, and there is no user postgres or nobody: run as another user")
}

func (a account) own(f *os.File) error {
	if a.credential == nil {
		return nil
	}
	if err := f.Chown(int(a.credential.Uid), int(a.credential.Gid)); err != nil {
		return fmt.Errorf("hand over to user %s: %w", a.name, err)
	}
	return nil
}

// reaches reports whether the account is sure to get through the folders above path.
func (a account) reaches(path string) bool {
	if a.credential == nil {
		return true
	}
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return false
	}
	for path != "/" {
		path = filepath.Dir(path)
		if info, err := os.Stat(path); err != nil || info.Mode()&0o001 == 0 {
			return false
		}
	}
	return true
}

// secretFile returns a nameless file that holds text, for a child to inherit.
func (a account) secretFile(text string) (*os.File, error) {
	f, err := os.CreateTemp("", "pgrealtime-")
	if err != nil {
		return nil, err
	}
	_, writeErr := io.NewOffsetWriter(f, 0).Write([]byte(text))
	if err := errors.Join(writeErr, a.own(f), os.Remove(f.Name())); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// explain adds the likely cause to a failure to run a program.
func (a account) explain(err error) error {
	if a.credential != nil && errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w: under root, PostgreSQL runs as user %s, so put its binaries where that user can read them", err, a.name)
	}
	return err
}
