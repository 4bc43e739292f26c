package koncorde

import (
	"slices"
	"strings"
)

func not(f *Filter) *Filter {
	if f.negated != nil {
		return f.negated
	}
	return &Filter{form: "not(" + f.form + ")", negated: f, test: func(d *Document, b *Budget) Verdict { return Yes - f.test(d, b) }}
}

func and(operands []*Filter) *Filter { return combine("and", No, operands) }

func or(operands []*Filter) *Filter { return combine("or", Yes, operands) }

// combine joins filters of which one with the decisive verdict decides for all.
func combine(name string, decisive Verdict, operands []*Filter) *Filter {
	slices.SortFunc(operands, func(a, b *Filter) int { return strings.Compare(a.form, b.form) })
	operands = slices.CompactFunc(operands, func(a, b *Filter) bool { return a.form == b.form })
	if len(operands) == 1 {
		return operands[0]
	}
	forms := make([]string, len(operands))
	for i, f := range operands {
		forms[i] = f.form
	}
	return &Filter{form: name + "(" + strings.Join(forms, ",") + ")", test: func(d *Document, b *Budget) Verdict {
		result := Yes - decisive
		for _, f := range operands {
			switch v := f.test(d, b); {
			case v == decisive || b.Spent():
				return v
			case v == Maybe:
				result = Maybe
			}
		}
		return result
	}}
}

// contains reports whether a value holds all that the pattern does.
func contains(value, pattern any, b *Budget) bool {
	switch pattern := pattern.(type) {
	case map[string]any:
		object, ok := value.(map[string]any)
		if !b.afford(4) || !ok {
			return false
		}
		for key, inner := range pattern {
			if member, found := object[key]; !b.affordText(key) || !found || !contains(member, inner, b) {
				return false
			}
		}
		return true
	case []any:
		items, ok := value.([]any)
		return b.afford(4) && ok && len(items) >= len(pattern) && containsEach(items, pattern, b)
	case string:
		return b.affordText(pattern) && value == pattern
	}
	return b.afford(1) && value == pattern
}

// containsEach reports whether each pattern can have an item of its own. A
// pattern gives up its item to a later one if it can move to another.
func containsEach(items, patterns []any, b *Budget) bool {
	holders, tried := map[int]int{}, map[int]bool{}
	var place func(pattern int) bool
	place = func(pattern int) bool {
		for i := 0; i < len(items) && b.afford(2); i++ {
			if tried[i] || !contains(items[i], patterns[pattern], b) {
				continue
			}
			tried[i] = true
			if holder, taken := holders[i]; !taken || place(holder) {
				holders[i] = pattern
				return true
			}
		}
		return false
	}
	for pattern := range patterns {
		if clear(tried); !place(pattern) {
			return false
		}
	}
	return true
}
