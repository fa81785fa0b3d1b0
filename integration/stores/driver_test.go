//go:build linux

package stores

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"
)

// A spy is told of each statement after the real driver has run it. Its error
// replaces the driver's answer.
type spy func(query string, args []driver.NamedValue) error

// spiedDB returns a pool of real connections that report to s.
func (b backend) spiedDB(t *testing.T, s spy) *sql.DB {
	_, dsn := b.dsn()
	db := sql.OpenDB(spyConnector{b.db(t, "").Driver(), dsn, s})
	t.Cleanup(func() { _ = db.Close() })
	return db
}

type spyConnector struct {
	real driver.Driver
	dsn  string
	spy  spy
}

func (c spyConnector) Driver() driver.Driver { return c.real }

func (c spyConnector) Connect(context.Context) (driver.Conn, error) {
	conn, err := c.real.Open(c.dsn)
	return spyConn{conn, c.spy}, err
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
