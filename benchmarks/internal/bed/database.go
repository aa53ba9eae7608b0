package bed

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

const databasePatience = 30 * time.Second

// Database is a PostgreSQL server under test.
type Database struct {
	*pgxpool.Pool

	// Description has the server's version, and the settings that decide what a commit costs.
	Description string
}

// OpenDatabase opens all its connections at once, so that no run pays for one.
func OpenDatabase(ctx context.Context, url string, connections int32) (*Database, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil { // its text may have the password
		return nil, errors.New("the database's URL cannot be read: check DATABASE_URL or -database")
	}
	config.MaxConns, config.MinConns = connections, 0
	config.MaxConnIdleTime = config.MaxConnLifetime
	d := &Database{}
	if d.Pool, err = pgxpool.NewWithConfig(ctx, config); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, databasePatience)
	defer cancel()
	if err = d.connect(ctx, connections); err == nil {
		err = d.QueryRow(ctx, `SELECT format('PostgreSQL %s, fsync %s, synchronous_commit %s',
			split_part(current_setting('server_version'), ' ', 1), current_setting('fsync'), current_setting('synchronous_commit'))`).Scan(&d.Description)
	}
	if err != nil {
		d.Close()
		return nil, fmt.Errorf("open %d connections to PostgreSQL: %w", connections, err)
	}
	return d, nil
}

func (d *Database) connect(ctx context.Context, connections int32) error {
	for range connections {
		conn, err := d.Acquire(ctx)
		if err != nil {
			return err
		}
		defer conn.Release() // not before the last is open, or the pool would lend this one again
	}
	return nil
}

// WithTable lends use the quoted name of a new table, in which it must leave exactly so many rows.
func (d *Database) WithTable(ctx context.Context, columns string, rows int, use func(table string) error) error {
	table := pgx.Identifier{Name()}.Sanitize()
	if _, err := d.Exec(ctx, "CREATE TABLE "+table+" ("+columns+")"); err != nil {
		return err
	}
	err := use(table)
	if err == nil {
		var found int
		if err = d.QueryRow(ctx, "SELECT count(*) FROM "+table).Scan(&found); err == nil && found != rows {
			err = fmt.Errorf("table %s has %d rows, and should have %d", table, found, rows)
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), databasePatience)
	defer cancel()
	_, failure := d.Exec(ctx, "DROP TABLE "+table)
	return errors.Join(err, failure)
}
