package main

import (
	"fmt"
	"slices"
	"strings"
)

// This file prints results as the Markdown tables of docs/performance.md. A cell is empty
// if its benchmark did not run.

// A row has the name of a benchmark's work, and what the manual calls it.
type row struct{ work, title string }

type table struct{ strings.Builder }

func (t *table) start(head ...string) {
	t.WriteString("\n")
	t.add(head...)
	t.WriteString(strings.Repeat("|---", len(head)) + "|\n")
}

func (t *table) add(cells ...string) { t.WriteString("| " + strings.Join(cells, " | ") + " |\n") }

// rounded keeps one decimal of a small number, and none of a large one.
func rounded(x float64) string {
	switch {
	case x == 0:
		return ""
	case x < 0.095:
		return fmt.Sprintf("%.2f", x)
	case x < 9.95:
		return fmt.Sprintf("%.1f", x)
	}
	return fmt.Sprintf("%.0f", x)
}

// over is library's speed over that of other.
func (rs results) over(work, library, other string) float64 {
	return speed(rs.lookUp(work, library), rs.lookUp(work, other))
}

// figure returns the median of one of a benchmark's units, or 0.
func (rs results) figure(work, library, unit string) float64 {
	if r := rs.lookUp(work, library); r != nil {
		return r.median(unit)
	}
	return 0
}

func (rs results) micros(work, library string) string {
	if ns := rs.figure(work, library, timeUnit); ns != 0 {
		return rounded(ns/1000) + " µs"
	}
	return ""
}

const (
	quietClick, quietForm          = "quiet-click", "quiet-form"
	busyClick, busyForm, busyLogin = "busy-click", "busy-form", "busy-login"
)

var trafficRows = []row{
	{quietClick, "Quiet click"}, {quietForm, "Quiet form"},
	{busyClick, "Busy click"}, {busyForm, "Busy form"}, {busyLogin, "Busy login"},
}

func (r row) on(store string) string { return traffic + "/" + store + "/" + r.work }

func trafficTables(rs results) string {
	var t table
	section := func(corner string, cell func(work string) string) {
		t.start(append([]string{corner}, allStores...)...)
		for _, r := range trafficRows {
			cells := []string{r.title}
			for _, store := range allStores {
				cells = append(cells, cell(r.on(store)))
			}
			t.add(cells...)
		}
	}
	section("Our speed over scs's", func(work string) string { return rounded(rs.over(work, batched, peer)) })
	section("Over scs's with an idle timeout", func(work string) string { return rounded(rs.over(work, batched, peerIdle)) })
	section("Without `Batch`, over scs's", func(work string) string { return rounded(rs.over(work, ours, peer)) })
	section("Our time for a request", func(work string) string { return rs.micros(work, batched) })
	return t.String()
}

func hotTable(rs results) string {
	var t table
	t.start("Request", "Same machine", "With `Batch`", "1 ms away", "1 ms away, with `Batch`")
	for _, store := range proxiedStores {
		for _, r := range []row{
			{"read", "read"}, {"write", "change"},
			{"login+with", "login with three values by `With`"}, {"login+set", "login and then three values by `Set`"},
		} {
			cells := []string{store + ", " + r.title}
			for _, route := range []string{"near", "far"} {
				work := "Load/" + store + "/" + route + "/" + r.work
				cells = append(cells, rounded(rs.over(work, ours, peer)), rounded(rs.over(work, batched, peer)))
			}
			t.add(cells...)
		}
	}
	return t.String()
}

func aloneTable(rs results) string {
	var t table
	t.start("Request", "Our speed over scs's", "With `Batch`", "Our round trips", "scs's")
	for _, store := range proxiedStores {
		for _, r := range []row{{"read", "read"}, {"write", "change"}, {"login", "login and then three values by `Set`"}} {
			work := "Alone/" + store + "/" + r.work
			trips := func(library string) string {
				return strings.TrimSuffix(rounded(rs.figure(work, library, "trips/op")), ".0")
			}
			t.add(store+", "+r.title, rounded(rs.over(work, ours, peer)), rounded(rs.over(work, batched, peer)), trips(ours), trips(peer))
		}
	}
	return t.String()
}

func revokeTable(rs results) string {
	var t table
	t.start(append([]string{""}, allStores...)...)
	cells := []string{"Seconds to end 10,000 sessions"}
	for _, store := range allStores {
		cells = append(cells, rounded(rs.figure("RevokeUser/"+store, ours, timeUnit)/1e9))
	}
	t.add(cells...)
	return t.String()
}

func memoryTable(rs results) string {
	var t table
	t.start("Request", "session", "scs", "gorilla", "Fiber", "Our speed over the fastest peer's", "Our allocations")
	for _, r := range []row{
		{"Read", "Read the user and a value"},
		{"Read10000", "Read, over 10,000 sessions"},
		{"ReadFirstSeen", "Read, with a cookie that this process has not seen"},
		{"ReadTracked", "Read, with `TrackClients`"},
		{"ReadGuarded", "Read, with device binding and encryption"},
		{"ReadGuarded10000", "The same, over 10,000 sessions"},
		{"Write", "Change a value"},
		{"LoginWith", "Log in with three values, by `With`"},
		{"Login", "Log in, then `Set` three values"},
		{"Untouched", "Never touch the session"},
	} {
		cells, speeds := []string{r.title, rs.micros(r.work, ours)}, []float64(nil)
		for _, other := range []string{peer, "gorilla", "fiber"} {
			cells = append(cells, rs.micros(r.work, other))
			if s := rs.over(r.work, ours, other); s != 0 {
				speeds = append(speeds, s)
			}
		}
		lead := rounded(slices.Min(speeds))
		if r.work == "Untouched" {
			lead = "gorilla has no middleware"
		}
		t.add(append(cells, lead, fmt.Sprint(rs.figure(r.work, ours, "allocs/op")))...)
	}
	return t.String()
}

func growthTable(rs results) string {
	speeds := func(works ...string) string {
		var all []string
		for _, work := range works {
			all = append(all, rounded(rs.over(work, ours, peer)))
		}
		return strings.Join(all[:len(all)-1], ", ") + " and " + all[len(all)-1]
	}
	var t table
	t.start("Work", "Our speed over scs's")
	t.add("Read, with 10, 100 and 1,000 values in the session", speeds("Keys/10/read", "Keys/100/read", "Keys/1000/read"))
	t.add("Change, with as many", speeds("Keys/10/write", "Keys/100/write", "Keys/1000/write"))
	t.add("Read on 1 and on 2 cores. A `MemoryStore` has one lock.", speeds("Cores/1", "Cores/2"))
	t.add("64 goroutines increment one counter", fmt.Sprintf("%s. We keep %.0f%% of the increments, and scs keeps %.0f%%.",
		rounded(rs.over("Writers", ours, peer)), rs.figure("Writers", ours, "%kept"), rs.figure("Writers", peer, "%kept")))
	t.add("Read over HTTP on loopback, with 16 connections", fmt.Sprintf("%s, which is %.0f%% of the rate of a handler without sessions",
		rounded(rs.over("HTTP", ours, peer)), 100*rs.over("HTTP", ours, "bare")))
	return t.String()
}

func heapTable(rs results) string {
	var t table
	t.start("A `MemoryStore` with", "Heap")
	for _, r := range []row{{"10000", "10,000"}, {"100000", "100,000"}, {"1000000", "1,000,000"}} {
		t.add(r.title+" logged-in sessions", fmt.Sprintf("%.0f bytes for each", rs.figure("Memory/"+r.work, ours, "heap-B/session")))
	}
	for _, r := range []row{{"logins", "As many logins as the default 256 MiB holds"}, {"flood", "10,000 logins, and then three million guests"}} {
		t.add(r.title, fmt.Sprintf("%.0f%% of `MaxBytes`", 100*rs.figure("Full/"+r.work, ours, "heap/MaxBytes")))
	}
	return t.String()
}
