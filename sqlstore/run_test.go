package sqlstore_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session/sqlstore"
)

// A panickingDriver is its own connector and connection.
type panickingDriver struct{ driver.Conn }

func (d panickingDriver) Connect(context.Context) (driver.Conn, error) { return d, nil }
func (panickingDriver) Driver() driver.Driver                          { return nil }
func (panickingDriver) Prepare(string) (driver.Stmt, error)            { panic("in a query") }

// After such a panic, closing the connection blocks for good inside database/sql.
// That would upset the integration module's search for leaked goroutines.
func TestAPanicInAQueryIsTheCallersErrorAndNoTimeOut(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, err := sqlstore.New(ctx, sql.OpenDB(panickingDriver{}), sqlstore.Config{Dialect: sqlstore.Postgres})
	assert.ErrorContains(t, err, "panic: in a query")
}
