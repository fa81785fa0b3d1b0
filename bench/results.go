package main

import (
	"fmt"
	"io"
	"log"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// The last part of a benchmark's name is the library.
const (
	ours     = "session"
	batched  = "batch"    // ours, with the store's Batch setting
	peer     = "scs"      // takes part in every comparison with a server
	peerIdle = "scs+idle" // with an idle timeout, which has it write at every request
)

const timeUnit = "ns/op"

// A result is one library's samples for one kind of work.
type result struct {
	work, library string
	units         []string
	samples       map[string][]float64
}

func (r *result) median(unit string) float64 { return median(r.samples[unit]) }

func median(samples []float64) float64 {
	return slices.Sorted(slices.Values(samples))[len(samples)/2]
}

type results []*result

// read adds the lines of go test's output that look like
// "BenchmarkRead/scs-2  100  25000 ns/op  213 allocs/op".
func (rs *results) read(output string) {
	for line := range strings.Lines(output) {
		fields := strings.Fields(line)
		if len(fields) < 4 || !strings.HasPrefix(fields[0], "Benchmark") {
			continue
		}
		slash := strings.LastIndex(fields[0], "/")
		library, _, _ := strings.Cut(fields[0][slash+1:], "-")
		library, _, _ = strings.Cut(library, "#") // go test numbers a name that is used again
		r := rs.find(fields[0][len("Benchmark"):slash], library)
		for pair := range slices.Chunk(fields[2:], 2) {
			value, err := strconv.ParseFloat(pair[0], 64)
			if err != nil {
				log.Fatalf("cannot read %q", line)
			}
			if r.samples[pair[1]] == nil {
				r.units = append(r.units, pair[1])
			}
			r.samples[pair[1]] = append(r.samples[pair[1]], value)
		}
	}
}

// lookUp returns nil if the library did not do the work.
func (rs results) lookUp(work, library string) *result {
	for _, r := range rs {
		if r.work == work && r.library == library {
			return r
		}
	}
	return nil
}

func (rs *results) find(work, library string) *result {
	if r := rs.lookUp(work, library); r != nil {
		return r
	}
	r := &result{work: work, library: library, samples: map[string][]float64{}}
	*rs = append(*rs, r)
	return r
}

// printDetails prints every figure that the benchmarks reported.
func (rs results) printDetails(w io.Writer) error {
	table := []string{"work\tlibrary\tµs\trange\ttimes ours\trate over scs's\t"}
	for _, r := range rs {
		row := fmt.Sprintf("%s\t%s\t%.2f\t%.2f-%.2f\t%s\t%s\t", r.work, r.library, r.median(timeUnit)/1000,
			slices.Min(r.samples[timeUnit])/1000, slices.Max(r.samples[timeUnit])/1000,
			twoPlaces(speed(rs.lookUp(r.work, ours), r)), twoPlaces(speed(r, rs.lookUp(r.work, peer))))
		for _, unit := range r.units {
			if unit != timeUnit {
				row += fmt.Sprintf("%g %s  ", r.median(unit), unit)
			}
		}
		table = append(table, row)
	}
	tw := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := fmt.Fprintln(tw, strings.Join(table, "\n")); err != nil {
		return err
	}
	return tw.Flush()
}

// speed is the median, over the rounds, of a's speed over b's. It is 0 if either is nil.
func speed(a, b *result) float64 {
	if a == nil || b == nil {
		return 0
	}
	var ratios []float64
	for round, time := range a.samples[timeUnit] {
		ratios = append(ratios, b.samples[timeUnit][round]/time)
	}
	return median(ratios)
}

func twoPlaces(x float64) string {
	if x == 0 {
		return ""
	}
	return fmt.Sprintf("%.2f", x)
}
