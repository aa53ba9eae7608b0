package inbox_test

import (
	"testing"

	"github.com/millrace-go/millrace/internal/testinbox"
)

// internal/e2e runs the same with lib/pq, sqlx and GORM.

func TestWithPgx(t *testing.T) {
	t.Parallel()
	testinbox.Pgx.Run(t)
	testinbox.Pgx.RunOutages(t)
}

func TestWithDatabaseSQL(t *testing.T) {
	t.Parallel()
	testinbox.SQL("pgx").Run(t)
	testinbox.SQL("pgx").RunOutages(t)
}
