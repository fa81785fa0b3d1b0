package sqlstore

import (
	"math/bits"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// needs is what a statement asks of the way it is run.
type needs uint8

const (
	writes     needs = 1 << iota // It may wait for a lock, so it takes one of the gate's places for writes.
	atMostOnce                   // It is not sent again if it may have run.
	pings                        // Its connection must first prove to be alive.
	verifies                     // Its connection must first pass Store.verify.
	shared                       // It works for several calls, which go alone if it meets trouble.
	searches                     // It is the one that looks for a server that writes.
)

func (n needs) has(need needs) bool { return n&need != 0 }

type statement struct {
	text  string
	needs needs
	order []int  // the argument that each placeholder stands for
	guard []any  // values that follow the arguments; see withGuard
	lock  string // what it may have to wait for; statements with the same lock take turns
}

func (st statement) with(n needs) statement {
	st.needs |= n
	return st
}

// values returns what the driver is given for args. Those that are missing are NULL.
func (st statement) values(args []any) []any {
	values := make([]any, len(st.order), len(st.order)+len(st.guard))
	for i, arg := range st.order {
		if arg < len(args) {
			values[i] = args[arg]
		}
	}
	return append(values, st.guard...)
}

// A template is a statement for any number of rows. Its arguments are $1, $2 and so on,
// and then #1, #2 and so on for each row. A part in braces is repeated for each row.
type template struct {
	text           string
	needs          needs
	fixed, columns int // the numbers of the two kinds of argument
	dialect        Dialect
	guarded        bool
	built          sync.Map // from a number of rows to its statement
}

var (
	repeated    = regexp.MustCompile(`\{.*?\}`)
	placeholder = regexp.MustCompile(`\$\d+`)
)

// rows returns the statement for n rows.
func (t *template) rows(n int) statement {
	if t.dialect == Postgres {
		n = 1 << bits.Len(uint(n-1)) // Few sizes, because a driver may prepare each on each connection.
	}
	st, ok := t.built.Load(n)
	if !ok {
		st, _ = t.built.LoadOrStore(n, t.build(n))
	}
	return st.(statement)
}

func (t *template) build(rows int) statement {
	st := statement{needs: t.needs}
	text := repeated.ReplaceAllStringFunc(t.text, func(part string) string {
		var all strings.Builder
		for row := range rows { // The third row's #1 becomes $31.
			all.WriteString(strings.ReplaceAll(strings.Trim(part, "{}"), "#", "$"+strconv.Itoa(1+row)))
		}
		return strings.TrimRight(all.String(), ", ")
	})
	// Only PostgreSQL can use a value twice, and it refuses one that is not used.
	st.text = placeholder.ReplaceAllStringFunc(text, func(p string) string {
		n, _ := strconv.Atoi(p[1:])
		if row := n / 10; row > 0 {
			n = t.fixed + (row-1)*t.columns + n%10
		}
		if t.dialect != Postgres || !slices.Contains(st.order, n-1) {
			st.order = append(st.order, n-1)
		}
		if t.dialect != Postgres {
			return "?"
		}
		return "$" + strconv.Itoa(1+slices.Index(st.order, n-1))
	})
	if t.guarded {
		return st.withGuard()
	}
	return st
}

// statements holds every statement that a Store runs on its table's rows.
type statements struct {
	get, deleteUnlocked, deleteWaiting *template // take a time and IDs
	insert, insertShared               *template // for Store.save
	update, updateAgain, updateShared  *template
	version, delete, list, count       statement
	expiredIDs, idsFrom                statement
}

const columns = "id, user_id, version, expires_at, deadline, data"

// newStatements takes the expression for the server's clock, in Unix milliseconds. A statement
// for several IDs says expires_at + 0, or PostgreSQL may read that index for every live row.
func newStatements(t table, guarded bool, clock string) *statements {
	d := t.dialect
	words := strings.NewReplacer("<table>", t.String(), "<columns>", columns, "<clock>", clock,
		"<all>", texts[d].all, "<batch>", strconv.Itoa(batchSize))
	of := func(n needs, fixed, columns int, text string) *template {
		return &template{text: words.Replace(text), needs: n, fixed: fixed, columns: columns, dialect: d, guarded: guarded}
	}
	byIDs := func(n needs, text string) *template { return of(n, 1, 1, text) }
	saving := func(n needs, text string) *template { return of(n|writes, 3, 7, text) }
	plain := func(n needs, text string) statement { return of(n, 0, 0, text).build(0) }
	deletes := writes
	if d == MySQL {
		deletes |= verifies // Autocommit can be switched off at any time.
	}
	return &statements{
		// Sent again, an INSERT could bring back a record that was deleted in between.
		insert:         saving(atMostOnce|pings, texts[d].insert),
		insertShared:   saving(atMostOnce|pings|shared, texts[d].insertShared),
		update:         saving(atMostOnce, texts[d].update),
		updateAgain:    saving(0, texts[d].update),
		updateShared:   saving(atMostOnce|shared, texts[d].updateShared),
		get:            byIDs(0, "SELECT <columns> FROM <table> WHERE id IN ({#1, }) AND expires_at + 0 > $1<all>"),
		deleteUnlocked: byIDs(deletes, texts[d].deleteUnlocked),
		deleteWaiting:  byIDs(deletes, "DELETE FROM <table> WHERE "+due),
		delete:         plain(deletes, "DELETE FROM <table> WHERE id = $1"),
		version:        plain(0, "SELECT version FROM <table> WHERE id = $1 AND expires_at > $2"),
		list:           plain(verifies, "SELECT <columns> FROM <table> WHERE user_id = $1<all>"),
		count:          plain(0, "SELECT COUNT(user_id), COUNT(*) - COUNT(user_id) FROM <table> WHERE expires_at > $1"),
		expiredIDs:     plain(0, "SELECT id FROM <table> WHERE expires_at <= $1 ORDER BY expires_at LIMIT <batch>"),
		idsFrom:        plain(verifies, "SELECT id FROM <table> WHERE id >= $1 ORDER BY id LIMIT <batch>"),
	}
}

// The arguments of an insert or update are the deadline ($1), the time ($2) and the
// number of rows ($3), and for each row its columns and then its previous version.
const (
	insertInto = "INSERT INTO <table> (<columns>) "
	updateOne  = "UPDATE <table> SET {version = #3, expires_at = #4, data = #6 WHERE id = #1 AND version = #7} AND expires_at > $2"
	unchanged  = " WHERE id = column1 AND version = column5 AND expires_at + 0 > $2"
	due        = "id IN ({#1, }) AND expires_at <= $1"

	// These keep a write that a stall has held up from being applied after its call has failed.
	// Past the deadline, one asks for a setting that does not exist, and the others overflow.
	postgresInTime = " RETURNING CASE WHEN <clock> > $1::bigint THEN current_setting('" + tooLate + "') END"
	mysqlInTime    = "SIGN(~0 + (<clock> > $1))"
	sqliteInTime   = "abs(-9223372036854775807 - (<clock> > $1))"
	tooLate        = "the write came too late"

	// Oracle's MySQL takes this for a comment.
	mariaDBNoWait = "/*M! SET STATEMENT innodb_lock_wait_timeout=0 FOR */ "
)

// noClock stands for a server's clock that we cannot read. No deadline passes by it.
const noClock = "0"

// texts holds what differs by dialect. A shared insert or update stores all its rows or
// none. Like deleteUnlocked it does not wait for a locked row, since it would keep its
// locks on the rest meanwhile, and so hold up other users.
var texts = map[Dialect]struct {
	hello string // No other dialect accepts it.
	all   string // ends a SELECT that needs all its rows, whatever MySQL's sql_select_limit says

	verify, clock, readClock, insert, insertShared, update, updateShared, deleteUnlocked string
}{
	Postgres: {
		hello:  "SELECT 1::int",
		verify: "SELECT pg_is_in_recovery(), true",
		clock:  "(date_part('epoch', clock_timestamp()) * 1000)::bigint",
		insert: insertInto + "SELECT {#1, #2, #3, #4, #5, #6} WHERE true" + postgresInTime,
		insertShared: insertInto + "SELECT * FROM (VALUES {(#1::bytea, #2::bytea, #3::bigint, #4::bigint, #5::bigint, #6::bytea), }) v " +
			"WHERE column1 IS NOT NULL AND (SELECT set_config('lock_timeout', '100ms', true)) <> ''" + postgresInTime,
		update: updateOne + postgresInTime,
		updateShared: "WITH v AS (SELECT v.* FROM (VALUES {(#1::bytea, #3::bigint, #4::bigint, #6::bytea, #7::bigint), }) v, LATERAL (SELECT 1 FROM <table>" +
			unchanged + " FOR UPDATE SKIP LOCKED) t) UPDATE <table> SET version = column2, expires_at = column3, data = column4 FROM v " +
			"WHERE id = column1 AND id = ANY (ARRAY (SELECT column1 FROM v)) AND $3::bigint = (SELECT COUNT(*) FROM v)" + postgresInTime,
		deleteUnlocked: "DELETE FROM <table> WHERE id = ANY (ARRAY (SELECT id FROM <table> WHERE " + due + " FOR UPDATE SKIP LOCKED))",
	},
	// The LIMIT or COUNT has an inner query run first. The hints keep the outer one
	// from scanning a small table, where it would wait for any locked row.
	MySQL: {
		hello:        "SELECT 1 FROM DUAL",
		verify:       "SELECT @@read_only NOT IN ('0', 'OFF') OR @@innodb_read_only, @@autocommit",
		clock:        "FLOOR(UNIX_TIMESTAMP(SYSDATE(3)) * 1000)",
		readClock:    "SELECT IF(@@log_bin AND @@binlog_format = 'STATEMENT', NULL, %s)", // Such replicas would read their own.
		all:          " LIMIT 2147483647",
		insert:       insertInto + "VALUES ({#1, #2, #3, #4, #5 * " + mysqlInTime + ", #6})",
		insertShared: mariaDBNoWait + insertInto + "VALUES {(#1, #2, #3, #4, #5 * " + mysqlInTime + ", #6), }",
		update:       updateOne + " AND " + mysqlInTime,
		updateShared: mariaDBNoWait + "UPDATE (SELECT id free, COUNT(*) OVER () n FROM <table> FORCE INDEX (PRIMARY) " +
			"WHERE id IN ({#1, }) AND version = CASE id {WHEN #1 THEN #7 } END AND expires_at > $2 FOR UPDATE SKIP LOCKED) unlocked " +
			"STRAIGHT_JOIN <table> FORCE INDEX (PRIMARY) ON id = free SET version = CASE id {WHEN #1 THEN #3 } END, " +
			"expires_at = CASE id {WHEN #1 THEN #4 } END, data = CASE id {WHEN #1 THEN #6 } ELSE data END WHERE n = $3 AND " + mysqlInTime,
		deleteUnlocked: "DELETE <table> FROM (SELECT id FROM <table> WHERE " + due + "<all> FOR UPDATE SKIP LOCKED) unlocked " +
			"STRAIGHT_JOIN <table> FORCE INDEX (PRIMARY) ON <table>.id = unlocked.id",
	},
	// SQLite locks no rows, and a write waits for the file in run. Its shared update is an upsert of rows that
	// it has just found, so it never inserts. An UPDATE must read its values three times, or may scan the table.
	SQLite: {
		hello:        "SELECT 1 IS 1",
		clock:        "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)",
		insert:       insertInto + "SELECT {#1, #2, #3, #4, #5, #6} WHERE " + sqliteInTime,
		insertShared: insertInto + "SELECT * FROM (VALUES {(#1, #2, #3, #4, #5, #6), }) WHERE " + sqliteInTime,
		update:       updateOne + " AND " + sqliteInTime,
		updateShared: insertInto + "SELECT id, user_id, column2, column3, deadline, column4 FROM (SELECT id, user_id, column2, column3, deadline, column4, " +
			"COUNT(*) OVER () n FROM (VALUES {(#1, #3, #4, #6, #7), }) CROSS JOIN <table>" + unchanged + ") WHERE n = $3 AND " + sqliteInTime +
			" ON CONFLICT (id) DO UPDATE SET version = excluded.version, expires_at = excluded.expires_at, data = excluded.data",
		deleteUnlocked: "DELETE FROM <table> WHERE " + due,
	},
}
