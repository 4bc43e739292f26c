package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

const tableHeader = "| Case | Figure | pgrealtime | Against | Its figure | Ratio | Target | Holds |\n" +
	"|---|---|--:|---|--:|--:|---|---|\n"

func tableRow(cells ...string) string {
	full := make([]string, 8)
	copy(full, cells)
	return "| " + strings.Join(full, " | ") + " |\n"
}

func failedRow(c benchCase) string { return tableRow(c.name, "could not be measured") }

// tableRows has a row for each metric and each side that measured it too.
func tableRows(c benchCase, samples [][]sample) string {
	var rows strings.Builder
	for _, m := range c.metrics {
		own, _ := medianOf(samples[0], m.name)
		compared := false
		for i, other := range c.sides[1:] {
			theirs, ok := medianOf(samples[i+1], m.name)
			if !ok {
				continue
			}
			compared = true
			ratio := own / theirs
			var target, holds string
			if !other.untargeted {
				target, holds = m.judge(ratio)
			}
			rows.WriteString(tableRow(c.name, m.name, formatFigure(own), other.name, formatFigure(theirs), formatFigure(ratio)+"×", target, holds))
		}
		if !compared {
			rows.WriteString(tableRow(c.name, m.name, formatFigure(own)))
		}
	}
	return rows.String()
}

func (m metric) judge(ratio float64) (target, holds string) {
	verdict := map[bool]string{true: "yes", false: "**no**"}
	switch {
	case m.atLeast > 0:
		return fmt.Sprintf("≥ %g×", m.atLeast), verdict[ratio >= m.atLeast]
	case m.atMost > 0:
		return fmt.Sprintf("≤ %g×", m.atMost), verdict[ratio <= m.atMost]
	}
	return "", ""
}

func (s sample) describe(metrics []metric) string {
	var parts []string
	for _, m := range metrics {
		if value, ok := s[m.name]; ok {
			parts = append(parts, formatFigure(value)+" "+m.name)
		}
	}
	return strings.Join(parts, "; ")
}

func medianOf(samples []sample, name string) (median float64, measured bool) {
	var values []float64
	for _, s := range samples {
		if value, ok := s[name]; ok {
			values = append(values, value)
		}
	}
	return quantile(values, 0.5), len(values) > 0
}

// quantile interpolates between the two nearest values. It is NaN for none.
func quantile(values []float64, q float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(values))
	whole, fraction := math.Modf(q * float64(len(sorted)-1))
	low, high := sorted[int(whole)], sorted[min(int(whole)+1, len(sorted)-1)]
	return low + fraction*(high-low)
}

// formatFigure keeps three significant digits, and groups thousands.
func formatFigure(value float64) string {
	rounded, err := strconv.ParseFloat(strconv.FormatFloat(value, 'e', 2, 64), 64)
	if err != nil {
		rounded = value
	}
	text := strconv.FormatFloat(rounded, 'f', -1, 64)
	if rounded >= 1000 && !math.IsInf(rounded, 0) {
		for i := len(text) - 3; i > 0; i -= 3 {
			text = text[:i] + "," + text[i:]
		}
	}
	return text
}
