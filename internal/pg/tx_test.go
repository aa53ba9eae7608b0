package pg_test

import (
	"bytes"
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testdb"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestMain(m *testing.M) { testbroker.Main(m) }

func TestParametersArriveWholeAndNothingIsPrepared(t *testing.T) {
	pool := testdb.Open(t)
	sqlDB := stdlib.OpenDB(*pool.Config().ConnConfig)
	defer sqlDB.Close()
	const text = `a "b" \ {c}, NULL`
	binary, now := []byte{0, '\\', 255}, time.Now().Truncate(time.Microsecond)
	for _, db := range []pg.DB{{Pool: pool}, {SQL: sqlDB}} {
		testrig.Must(t, db.InTx(t.Context(), pg.ReadCommitted, func(tx *pg.Tx) error {
			var (
				gotText         string
				plain, inArray  []byte
				at              time.Time
				never           *time.Time
				seconds         float64
				empty, prepared int
			)
			testrig.Must(t, tx.Get(t.Context(), `SELECT ($1::text[])[2], $2::bytea, ($3::bytea[])[2], ($4::timestamptz[])[1], ($4::timestamptz[])[2],
				extract(epoch FROM $5::interval)::float8, cardinality($6::bigint[]), (SELECT count(*) FROM pg_prepared_statements)`,
				[]any{[]string{"", text}, binary, [][]byte{nil, binary}, []*time.Time{&now, nil}, 720*time.Hour + time.Second/2, []int64(nil)},
				&gotText, &plain, &inArray, &at, &never, &seconds, &empty, &prepared))
			if gotText != text || !bytes.Equal(plain, binary) || !bytes.Equal(inArray, binary) || !at.Equal(now) || never != nil ||
				seconds != 720*3600+0.5 || empty != 0 || prepared != 0 {
				t.Error(gotText, plain, inArray, at, never, seconds, empty, prepared)
			}
			if err := tx.Get(t.Context(), "SELECT 1 WHERE false", nil, &empty); !errors.Is(err, sql.ErrNoRows) {
				t.Errorf("no rows: %v", err)
			}
			n, err := tx.Exec(t.Context(), "SET LOCAL lock_timeout = 1; SELECT generate_series(1, 3)")
			if n != 3 {
				t.Errorf("%d rows", n)
			}
			return err
		}))
	}
}
