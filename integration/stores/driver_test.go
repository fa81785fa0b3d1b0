//go:build linux

package stores

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
)

// A spy is told of each statement after the real driver has run it. Its error
// replaces the driver's answer.
type spy func(query string, args []driver.NamedValue) error

// spiedDB returns a pool of real connections that report to s.
func (b backend) spiedDB(t *testing.T, s spy) *sql.DB {
	return b.wrappedDB(t, "", func(conn driver.Conn) driver.Conn { return spyConn{conn, s} })
}

// refusingDB returns a pool of real connections to a server that seems to refuse
// the statements that match pattern. The test fails unless it is sent one.
func (b backend) refusingDB(t *testing.T, options, pattern string) *sql.DB {
	refused, asked := regexp.MustCompile(pattern), new(atomic.Bool)
	t.Cleanup(func() { assert.True(t, asked.Load(), "no statement matched %s", pattern) })
	return b.wrappedDB(t, options, func(conn driver.Conn) driver.Conn { return refusingConn{conn, refused, asked} })
}

func (b backend) wrappedDB(t *testing.T, options string, wrap func(driver.Conn) driver.Conn) *sql.DB {
	_, dsn := b.dsn()
	db := sql.OpenDB(wrappingConnector{b.db(t, "").Driver(), dsn + options, wrap})
	t.Cleanup(func() { _ = db.Close() })
	return db
}

type wrappingConnector struct {
	real driver.Driver
	dsn  string
	wrap func(driver.Conn) driver.Conn
}

func (c wrappingConnector) Driver() driver.Driver { return c.real }

func (c wrappingConnector) Connect(context.Context) (driver.Conn, error) {
	conn, err := c.real.Open(c.dsn)
	return c.wrap(conn), err
}

type refusingConn struct {
	driver.Conn
	refused *regexp.Regexp
	asked   *atomic.Bool
}

func (c refusingConn) Prepare(query string) (driver.Stmt, error) {
	if c.refused.MatchString(query) {
		c.asked.Store(true)
		return nil, errors.New("this server refuses " + query)
	}
	return c.Conn.Prepare(query)
}

// A pausedConn holds an insert or update back while pause is locked.
type pausedConn struct {
	driver.Conn
	pause *sync.Mutex
}

func (c pausedConn) Prepare(query string) (driver.Stmt, error) {
	if saves.MatchString(query) {
		c.pause.Lock()
		defer c.pause.Unlock()
	}
	return c.Conn.Prepare(query)
}

// A spyConn hides the optional interfaces, so that every statement is prepared.
type spyConn struct {
	driver.Conn
	spy spy
}

func (c spyConn) Prepare(query string) (driver.Stmt, error) {
	stmt, err := c.Conn.Prepare(query)
	return spyStmt{stmt, query, c.spy}, err
}

type spyStmt struct {
	driver.Stmt
	query string
	spy   spy
}

func (s spyStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	result, err := s.Stmt.(driver.StmtExecContext).ExecContext(ctx, args)
	if err == nil {
		err = s.spy(s.query, args)
	}
	return result, err
}

func (s spyStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := s.Stmt.(driver.StmtQueryContext).QueryContext(ctx, args)
	if err != nil {
		return nil, err
	}
	if err := s.spy(s.query, args); err != nil {
		_ = rows.Close()
		return nil, err
	}
	return rows, nil
}
