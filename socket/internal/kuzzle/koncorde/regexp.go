package koncorde

import (
	"regexp"
	"regexp/syntax"
	"strings"
)

func (p *parser) regexp(at place, operand any) (*Filter, error) {
	field, value, err := only(at, operand, "field")
	if err != nil {
		return nil, err
	}
	at = at.key(field)
	pattern, err := readPattern(at, value)
	if err != nil {
		return nil, err
	}
	if p.patternBytes += len(pattern); p.patternBytes > maxPatternBytes {
		return nil, at.errorf("the patterns of a filter may have %d bytes together", maxPatternBytes)
	}
	tree, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return nil, at.errorf("not an RE2 pattern: %v", err)
	}
	size := programSize(tree)
	if p.instructions += size; p.instructions > maxInstructions {
		return nil, at.errorf("the patterns of this filter are too complex; use smaller counts in {}, or fewer Unicode classes")
	}
	compiled, err := regexp.Compile(pattern)
	if err != nil {
		return nil, at.errorf("not an RE2 pattern: %v", err)
	}
	return condition("regexp", field, spell(pattern), func(value any, b *Budget) bool {
		text, ok := value.(string)
		return ok && b.afford(int64(len(text)+1)*int64(size)) && compiled.MatchString(text)
	}), nil
}

// programSize estimates the instructions that a pattern compiles to, counting
// more for a large class.
func programSize(tree *syntax.Regexp) int {
	size := 1
	if tree.Op == syntax.OpLiteral {
		size = len(tree.Rune)
	}
	size += len(tree.Rune) / 64
	for _, sub := range tree.Sub {
		size += programSize(sub)
	}
	if tree.Op == syntax.OpRepeat {
		size *= max(tree.Min, tree.Max, 1)
	}
	return size
}

// readPattern returns a pattern with its JavaScript flags in RE2's syntax.
func readPattern(at place, value any) (string, error) {
	if pattern, ok := value.(string); ok {
		return pattern, nil
	}
	object, err := members(at, value, "value", "flags")
	if err != nil {
		return "", err
	}
	pattern, ok := object["value"].(string)
	if !ok {
		return "", at.key("value").errorf("must be a string")
	}
	flags, ok := object["flags"].(string)
	if !ok && object["flags"] != nil || strings.Trim(flags, "gimsu") != "" {
		return "", at.key("flags").errorf("must be a string of the letters g, i, m, s and u")
	}
	for _, flag := range [...]string{"i", "m", "s"} {
		if strings.Contains(flags, flag) {
			pattern = "(?" + flag + ")" + pattern
		}
	}
	return pattern, nil
}
