// Bench compares package session with other session libraries, and prints the tables
// of docs/performance.md. It runs this module's benchmarks in several rounds, so that a
// change in the machine's speed hits all libraries alike, and takes the medians.
//
//	GOWORK=off go run -C bench .
//	GOWORK=off go run -C bench . -part traffic -store PostgreSQL -details
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A part is the benchmarks behind one section of docs/performance.md.
type part struct {
	name       string
	benchmarks string // a regexp for their whole names
	rounds     int
	time       string // for each benchmark in a round
	stores     []string
	tables     func(results) string
}

var (
	allStores     = []string{"Redis", "PostgreSQL", "MariaDB", "SQLite"}
	proxiedStores = allStores[:2]
)

const traffic = "Traffic"

var parts = []part{
	{"traffic", traffic, 7, "1x", allStores, trafficTables},
	{"hot", "Load", 3, "300ms", proxiedStores, hotTable},
	{"alone", "Alone", 3, "200ms", proxiedStores, aloneTable},
	{"revoke", "RevokeUser", 1, "1x", allStores, revokeTable},
	{"memory", "Read.*|Write|Login.*|Untouched", 5, "200ms", nil, memoryTable},
	{"growth", "Keys|Cores|Writers|HTTP", 3, "200ms", nil, growthTable},
	{"heap", "Memory|Full", 1, "200ms", nil, heapTable},
}

var (
	partNames = flag.String("part", "", "run only these `parts`, with commas between: "+strings.Join(names(parts), ", "))
	storeName = flag.String("store", "", "run only on this `store`: "+strings.Join(allStores, ", "))
	benchOnly = flag.String("bench", "", "in place of parts, run the benchmarks whose whole name matches this `regexp`, such as Read|Write")
	rounds    = flag.Int("rounds", 0, "how often to run each benchmark (default: the part's own)")
	each      = flag.String("time", "", "how long to run each benchmark in a round (default: the part's own)")
	details   = flag.Bool("details", false, "also print each library's times, ranges, latencies and CPU time")
	chart     = flag.String("chart", "", "also draw the traffic into this SVG `file`")
)

func names(parts []part) (all []string) {
	for _, p := range parts {
		all = append(all, p.name)
	}
	return all
}

func main() {
	flag.Parse()
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	chosen, err := chooseParts()
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary := filepath.Join(dir, "bench.test")
	if _, err := output("go", "test", "-c", "-o", binary); err != nil {
		return err
	}

	for _, p := range chosen {
		start := time.Now()
		rs, err := p.measure(binary)
		if err != nil {
			return err
		}
		log.Printf("%s took %v", p.name, time.Since(start).Round(time.Second))
		if p.tables != nil {
			fmt.Printf("\n## %s\n%s", p.name, p.tables(rs))
		}
		if *details || p.tables == nil {
			fmt.Println()
			if err := rs.printDetails(os.Stdout); err != nil {
				return err
			}
		}
		if *chart != "" && p.benchmarks == traffic {
			if err := rs.drawChart(*chart); err != nil {
				return err
			}
		}
	}
	return nil
}

func chooseParts() ([]part, error) {
	chosen := slices.Clone(parts)
	if *benchOnly != "" {
		chosen = []part{{name: *benchOnly, benchmarks: *benchOnly, rounds: 5, time: "1s", stores: allStores}}
	} else if *partNames != "" {
		chosen = nil
		for name := range strings.SplitSeq(*partNames, ",") {
			i := slices.Index(names(parts), name)
			if i < 0 {
				return nil, fmt.Errorf("-part must be among %v", names(parts))
			}
			chosen = append(chosen, parts[i])
		}
	}
	if *storeName != "" {
		chosen = slices.DeleteFunc(chosen, func(p part) bool { return !slices.Contains(p.stores, *storeName) })
		if len(chosen) == 0 {
			return nil, fmt.Errorf("none of these parts runs on %q; the stores are %v", *storeName, allStores)
		}
	}
	if *chart != "" && (*storeName != "" || !slices.ContainsFunc(chosen, func(p part) bool { return p.benchmarks == traffic })) {
		return nil, errors.New("-chart needs the part traffic, on every store")
	}
	return chosen, nil
}

func (p part) measure(binary string) (results, error) {
	list, err := output(binary, "-test.list", "^Benchmark("+p.benchmarks+")$")
	if err != nil {
		return nil, err
	}
	var rs results
	rounds := cmp.Or(*rounds, p.rounds)
	for round := range rounds {
		for _, name := range strings.Fields(list) {
			args := []string{"-test.run", "^$", "-test.bench", "^" + name + "$/" + *storeName}
			if name != "Benchmark"+traffic {
				args = append(args, "-test.benchtime", cmp.Or(*each, p.time))
			} else if round == 0 { // It has rounds of its own, so that its users log in once.
				args = append(args, "-test.benchtime", "1x", "-traffic.rounds", strconv.Itoa(rounds))
			} else {
				continue
			}
			// A process each, so that none inherits another's heap.
			out, err := output(binary, args...)
			if err != nil {
				return nil, err
			}
			rs.read(out)
		}
	}
	if len(rs) == 0 {
		return nil, fmt.Errorf("no benchmark ran for %q; is its server installed?", p.name)
	}
	return rs, nil
}

func output(program string, args ...string) (string, error) {
	cmd := exec.Command(program, args...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s%w", out, err)
	}
	return string(out), nil
}
