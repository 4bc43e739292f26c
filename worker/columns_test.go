package worker

import (
	"strings"
	"testing"
)

func TestColumnsFollowRenamesButNeverAnotherColumnsName(t *testing.T) {
	then := []walColumn{{name: "id"}, {name: "a"}, {name: "b"}}
	for _, c := range []struct {
		what, now string // a dropped column has no name
		listed    bool
		want      string
	}{
		{"renamed", "id,x,b", false, "id,x,b"},
		{"swapped", "id,b,a", false, "id,,"},
		{"renamed, and the name given to a new column", "id,x,b,a", false, "id,,b"},
		{"dropped", "id,,b", false, "id,,b"},
		{"dropped, and the name given to another", "id,,a", false, "id,,"},
		{"dropped and added again", "id,,b,a", false, "id,,"},
		{"dropped, and another added", "id,a,,x", false, "id,a,"},
		{"a name moves after an earlier drop", "id,,x,a", false, "id,,"},
		{"a column list", "id,x,a,b", true, "id,a,b"},
		{"a name moves under a column list", "id,x,y,a", true, "id,,"},
	} {
		now := columnsNow{listed: c.listed}
		for name := range strings.SplitSeq(c.now, ",") {
			now.slots = append(now.slots, walColumn{name: name})
		}
		if got := strings.Join(now.relate(then), ","); got != c.want {
			t.Errorf("%s: got %s, want %s", c.what, got, c.want)
		}
	}
}
