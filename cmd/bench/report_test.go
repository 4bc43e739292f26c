package main

import (
	"math"
	"slices"
	"strings"
	"testing"
)

func TestQuantile(t *testing.T) {
	for _, c := range []struct {
		values  []float64
		q, want float64
	}{
		{[]float64{7}, 0.5, 7},
		{[]float64{900, 1, 3}, 0.5, 3},
		{[]float64{4, 1, 2, 100}, 0.5, 3},
		{[]float64{0, 100}, 0.99, 99},
		{[]float64{2, 9, 1}, 1, 9},
	} {
		if got := quantile(c.values, c.q); got != c.want {
			t.Errorf("quantile(%v, %v) = %v, want %v", c.values, c.q, got, c.want)
		}
	}
	if got := quantile(nil, 0.5); !math.IsNaN(got) {
		t.Errorf("the median of nothing is %v, want NaN", got)
	}
}

func TestFormatFigure(t *testing.T) {
	for value, want := range map[float64]string{0.12345: "0.123", 17.26: "17.3", 999.7: "1,000", 123456: "123,000", 5_432_100: "5,430,000"} {
		if got := formatFigure(value); got != want {
			t.Errorf("formatFigure(%v) = %q, want %q", value, got, want)
		}
	}
}

func TestTableJudgesTheRatioOfMedians(t *testing.T) {
	c := benchCase{
		name:    "c",
		sides:   []side{{name: "ours"}, {name: "peer"}, {name: "aside", untargeted: true}, {name: "skipped"}},
		metrics: []metric{{name: "rate", atLeast: 4}, {name: "delay", atMost: 1}, {name: "own"}},
	}
	got := tableRows(c, [][]sample{
		{{"rate": 1, "delay": 3, "own": 5}, {"rate": 40, "delay": 3, "own": 5}, {"rate": 41, "delay": 3, "own": 5}},
		{{"rate": 10, "delay": 2}},
		{{"rate": 20}},
		nil,
	})
	want := "| c | rate | 40 | peer | 10 | 4× | ≥ 4× | yes |\n" +
		"| c | rate | 40 | aside | 20 | 2× |  |  |\n" +
		"| c | delay | 3 | peer | 2 | 1.5× | ≤ 1× | **no** |\n" +
		"| c | own | 5 |  |  |  |  |  |\n"
	if got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestPick(t *testing.T) {
	picked, err := pick(allCases(), "paced, cross-*,paced")
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, c := range picked {
		names = append(names, c.name)
	}
	if want := []string{"paced", "cross-burst", "cross-paced"}; !slices.Equal(names, want) {
		t.Errorf("picked %v, want %v", names, want)
	}
	if _, err := pick(allCases(), "burst,brust"); err == nil || !strings.Contains(err.Error(), "brust") {
		t.Errorf("a misspelt case gave %v, want an error that names it", err)
	}
}
