package outbox

import (
	"context"

	"github.com/millrace-go/millrace/internal/pg"
	"github.com/millrace-go/millrace/internal/pgschema"
)

// Version 2 adds ordering keys. It neither changes nor locks millrace_outbox, where a
// message with a key has send_at = 'infinity', so that a relay of version 1 never takes it.
//
// millrace_outbox_order has the key and the position of each such message. A trigger
// takes the position again at commit, so positions follow commits and no writer waits
// for another. It finds its row by ctid, which a serializable transaction can do without
// conflicting with others.
//
// millrace_outbox_keys lists the keys whose messages are set aside; see [sendKeyed].
var schema = pgschema.Schema{Part: "outbox", Steps: []string{
	`
CREATE TABLE millrace_outbox (
	id               bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
	outbox           text NOT NULL,
	exchange         text NOT NULL,
	routing_key      text NOT NULL,
	allow_unroutable boolean NOT NULL,
	message_id       bytea NOT NULL,
	metadata         text NOT NULL,
	payload          bytea NOT NULL,
	due_at           timestamptz,
	created_at       timestamptz NOT NULL DEFAULT now(),
	send_at          timestamptz NOT NULL DEFAULT '-infinity',
	failures         integer NOT NULL DEFAULT 0,
	last_error       text
);
CREATE INDEX millrace_outbox_send_at ON millrace_outbox (outbox, send_at, id);`,
	`
CREATE TABLE IF NOT EXISTS millrace_outbox_order (
	id        bigint PRIMARY KEY,
	outbox    text NOT NULL,
	order_key text NOT NULL,
	position  bigint GENERATED ALWAYS AS IDENTITY,
	aside     boolean NOT NULL DEFAULT false
);
CREATE INDEX IF NOT EXISTS millrace_outbox_order_new ON millrace_outbox_order (outbox, position) WHERE NOT aside;
CREATE INDEX IF NOT EXISTS millrace_outbox_order_aside ON millrace_outbox_order (outbox, order_key, position) WHERE aside;
CREATE TABLE IF NOT EXISTS millrace_outbox_keys (
	outbox         text NOT NULL,
	order_key      text NOT NULL,
	first_position bigint NOT NULL,
	send_at        timestamptz NOT NULL,
	PRIMARY KEY (order_key, outbox)
);
CREATE INDEX IF NOT EXISTS millrace_outbox_keys_send_at ON millrace_outbox_keys (outbox, send_at);
CREATE OR REPLACE FUNCTION millrace_outbox_position() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET enable_tidscan = on AS $$
BEGIN
	EXECUTE format('UPDATE %s SET position = DEFAULT WHERE ctid = $1', TG_RELID::regclass) USING NEW.ctid;
	RETURN NULL;
END $$;
DROP TRIGGER IF EXISTS millrace_outbox_position ON millrace_outbox_order;
CREATE CONSTRAINT TRIGGER millrace_outbox_position AFTER INSERT ON millrace_outbox_order
	DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION millrace_outbox_position();
DO $$
DECLARE granted record;
BEGIN
	FOR granted IN SELECT a.* FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
		WHERE c.oid = 'millrace_outbox'::regclass AND a.privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
	LOOP
		EXECUTE format('GRANT %s ON millrace_outbox_order, millrace_outbox_keys TO %s', granted.privilege_type,
			CASE granted.grantee WHEN 0 THEN 'PUBLIC' ELSE granted.grantee::regrole::text END);
	END LOOP;
END $$;`,
}}

// Schema returns the SQL of each version of the tables, from 1, for a migration
// tool of your own. Later releases only add to the list. Only ordering keys need
// version 2.
func Schema() []string { return schema.SQL() }

// Migrate creates or updates the tables, in the connection's current schema. Any
// number of replicas may call it at once, and it holds up no writer or relay.
//
// If version 1 is there and the role may not add version 2, it logs a warning and
// returns nil.
func (o *Outbox) Migrate(ctx context.Context) error {
	err := schema.Migrate(ctx, o.db)
	first := pgschema.Schema{Part: schema.Part, Steps: schema.Steps[:1]}
	if pg.State(err) == insufficientPrivilege && first.Migrate(ctx, o.db) == nil {
		o.logger().WarnContext(ctx, "outbox: ordering keys cannot be used until a role that may create tables calls Migrate, or applies version 2 of Schema", "error", err)
		return nil
	}
	return err
}

const insufficientPrivilege = "42501"
