// Bench compares package session with other session libraries. It runs this
// module's benchmarks in several rounds, so that a change in the machine's speed
// hits all libraries alike, and prints the medians.
//
//	GOWORK=off go run -C bench .
package main

import (
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// ours is the last part of the name of each of our own benchmarks.
const ours = "session"

// peer is that of the library that takes part in every comparison with a server.
const peer = "scs"

const timeUnit = "ns/op"

func main() {
	pattern := flag.String("bench", ".*", "run only the benchmarks whose whole name matches this `regexp`, such as Read|Write")
	rounds := flag.Int("rounds", 5, "how often to run each benchmark")
	each := flag.String("time", "1s", "how long to run each benchmark in a round")
	chart := flag.String("chart", "", "also draw Read, Write and LoginWith into this SVG `file`")
	flag.Parse()

	var results results
	names := strings.Fields(goTest("-list", "^Benchmark("+*pattern+")$"))
	for round := range *rounds {
		log.Printf("round %d of %d", round+1, *rounds)
		for _, name := range names {
			// A process each, so that none inherits another's heap.
			if strings.HasPrefix(name, "Benchmark") {
				results.read(goTest("-run", "^$", "-bench", "^"+name+"$", "-benchtime", *each))
			}
		}
	}
	if len(results) == 0 {
		log.Fatalf("no benchmark ran for %q", *pattern)
	}
	if err := results.print(os.Stdout); err != nil {
		log.Fatal(err)
	}
	if *chart != "" {
		if err := results.drawChart(*chart); err != nil {
			log.Fatal(err)
		}
	}
}

func goTest(args ...string) string {
	cmd := exec.Command("go", append([]string{"test"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		log.Fatalf("%s%v", out, err)
	}
	return string(out)
}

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

func (rs results) print(w io.Writer) error {
	table := []string{"work\tlibrary\tµs\trange\ttimes ours\trate over scs's\t"}
	for _, r := range rs {
		row := fmt.Sprintf("%s\t%s\t%.2f\t%.2f-%.2f\t%s\t%s\t", r.work, r.library, r.median(timeUnit)/1000,
			slices.Min(r.samples[timeUnit])/1000, slices.Max(r.samples[timeUnit])/1000,
			ratio(r, rs.lookUp(r.work, ours), timeUnit), ratio(rs.lookUp(r.work, peer), r, timeUnit))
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

// ratio is the median, over the rounds, of a's figure divided by b's.
func ratio(a, b *result, unit string) string {
	if a == nil || b == nil {
		return ""
	}
	var ratios []float64
	for round, divisor := range b.samples[unit] {
		ratios = append(ratios, a.samples[unit][round]/divisor)
	}
	return fmt.Sprintf("%.2f", median(ratios))
}
