package worker

import (
	"sync"
	"time"
)

const (
	warningInterval = time.Minute
	maxWarnings     = 1024
)

// warnings keeps what happens for every row or every join from flooding the
// log. The zero value is ready.
type warnings struct {
	mu   sync.Mutex
	last map[[2]string]time.Time
}

// warn logs a message about a table, at most once a minute.
func (w *Worker) warn(message, table string, err error) {
	key, now := [2]string{message, table}, time.Now()
	w.warnings.mu.Lock()
	due := now.Sub(w.warnings.last[key]) >= warningInterval
	if due {
		if w.warnings.last == nil || len(w.warnings.last) >= maxWarnings {
			w.warnings.last = map[[2]string]time.Time{}
		}
		w.warnings.last[key] = now
	}
	w.warnings.mu.Unlock()
	switch {
	case !due:
	case err != nil:
		w.log.Warn(message, "table", table, "error", err)
	default:
		w.log.Warn(message, "table", table)
	}
}
