package testbroker_test

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
)

func TestAPoolerSharesOneSessionAmongItsClientsAndOutlastsARestart(t *testing.T) {
	t.Parallel()
	server := testbroker.PrivatePostgres(t)
	pooled := testbroker.Pooler(t, server.URL(), "default_pool_size = 1", "server_login_retry = 0.1")
	session := func() (pid int) {
		conn, err := pgx.Connect(t.Context(), pooled)
		testrig.Must(t, err)
		t.Cleanup(func() { _ = conn.PgConn().Conn().Close() })
		testrig.Must(t, conn.QueryRow(t.Context(), "SELECT pg_backend_pid()", pgx.QueryExecModeSimpleProtocol).Scan(&pid))
		return pid
	}
	first := session()
	if second := session(); second != first {
		t.Errorf("two clients got the sessions %d and %d", first, second)
	}
	server.Stop(t)
	server.Start(t)
	if session() == first {
		t.Error("the session outlasted a restart")
	}
}
