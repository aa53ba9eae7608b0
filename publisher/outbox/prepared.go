package outbox

import (
	"fmt"
	"reflect"

	"github.com/millrace-go/millrace/internal/nils"
	"github.com/millrace-go/millrace/internal/pg"
)

// unprepared returns the transaction inside GORM's PreparedStmtTX, which would prepare the
// outbox's statement, and any other as it is. Reflection keeps GORM out of go.mod.
func unprepared(tx SQLTx) SQLTx {
	v := reflect.Indirect(reflect.ValueOf(tx))
	if v.Kind() != reflect.Struct || v.Type().PkgPath() != "gorm.io/gorm" || v.Type().Name() != "PreparedStmtTX" {
		return tx
	}
	if field := v.FieldByName("Tx"); field.IsValid() {
		if inner, ok := field.Interface().(SQLTx); ok && !nils.Is(inner) {
			return unprepared(inner)
		}
	}
	return tx
}

// explainPrepared names the fix for a prepared statement that exists already, or no longer.
func explainPrepared(tx SQLTx, err error) error {
	if !pg.IsLostStatement(err) {
		return err
	}
	return fmt.Errorf("a %T prepares the outbox's statement, which a pooler does not keep: pass the *sql.Tx inside it, "+
		"turn preparing off (in GORM, PrepareStmt), or set max_prepared_statements on PgBouncer 1.21 or later: %w", tx, err)
}
