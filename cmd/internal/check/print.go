package check

import (
	"fmt"
	"strings"

	"pgrealtime/policies"
)

// String returns the report for people.
func (r *Report) String() string {
	if r.TokenError != "" {
		return "DENIED: " + r.TokenError + "\n"
	}
	var out strings.Builder
	fmt.Fprintf(&out, "Role    %s\nClaims  %s\n", r.Role, r.Claims)
	if r.Topic != "" {
		fmt.Fprintf(&out, "Topic   %q\n", r.Topic)
	}
	for _, e := range r.Checks {
		printCheck(&out, e)
	}
	for _, note := range r.Notes {
		fmt.Fprintf(&out, "\nNote: %s\n", note)
	}
	return out.String()
}

func title(e *policies.Explanation) string {
	switch {
	case e.Extension == policies.Broadcast && e.Action == policies.Read:
		return "Receive broadcasts"
	case e.Extension == policies.Broadcast:
		return "Send broadcasts"
	case e.Extension == policies.Presence && e.Action == policies.Read:
		return "Receive presence"
	case e.Extension == policies.Presence:
		return "Track presence"
	}
	return "Read the row"
}

func printCheck(out *strings.Builder, e *policies.Explanation) {
	decision := "DENIED"
	if e.Allowed {
		decision = "ALLOWED"
	}
	fmt.Fprintf(out, "\n%s: %s, because %s\n", title(e), decision, e.Reason)
	if e.Cause == policies.BadRole {
		return
	}
	grant := "missing"
	if e.AllColumns {
		grant = "all columns"
	} else if len(e.Columns) > 0 {
		grant = "only " + strings.Join(e.Columns, ", ")
	}
	fmt.Fprintf(out, "  grant   %s on %s: %s\n", e.Action, e.Table, grant)
	for _, v := range e.Policies {
		kind := ""
		if !v.Permissive {
			kind = " (restrictive)"
		}
		switch v.Result {
		case "other_roles":
			fmt.Fprintf(out, "  policy  %q%s: is for other roles\n", v.Name, kind)
			continue
		case "error":
			fmt.Fprintf(out, "  policy  %q%s: %s\n", v.Name, kind, v.Error)
		default:
			fmt.Fprintf(out, "  policy  %q%s: %s\n", v.Name, kind, v.Result)
		}
		fmt.Fprintf(out, "            %s\n", strings.Join(strings.Fields(v.SQL), " "))
	}
	for _, fix := range e.Fix {
		fmt.Fprintf(out, "  fix     %s\n", fix)
	}
}
