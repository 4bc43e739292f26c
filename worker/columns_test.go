package worker

import (
	"strings"
	"testing"
)

func TestColumnsFollowRenamesButNeverAnotherColumnsName(t *testing.T) {
	then := []walColumn{{name: "id"}, {name: "a"}, {name: "b"}}
	for _, c := range []struct {
		what, now string
		sparse    bool
		want      string
	}{
		{"renamed", "id,x,b", false, "id,x,b"},
		{"swapped", "id,b,a", false, "id,,"},
		{"renamed, and the name given to a new column", "id,x,b,a", false, "id,,b"},
		{"dropped", "id,b", true, "id,,b"},
		{"dropped and added again", "id,b,a", true, "id,,"},
		{"dropped, and another added", "id,a,x", true, "id,a,"},
	} {
		names := strings.Split(c.now, ",")
		now := columnsNow{names: names, types: make([]uint32, len(names)), sparse: c.sparse}
		if got := strings.Join(now.relate(then), ","); got != c.want {
			t.Errorf("%s: got %s, want %s", c.what, got, c.want)
		}
	}
}
