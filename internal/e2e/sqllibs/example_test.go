package sqllibs_test

import (
	"database/sql"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/jmoiron/sqlx"
	"gorm.io/gorm"

	"github.com/millrace-go/millrace/middleware/inbox"
)

// Visit is a row of the table visits.
type Visit struct {
	ID   int
	Path string
}

func withSqlx(db *sqlx.DB) (message.NoPublishHandlerFunc, error) {
	in, err := inbox.New(inbox.Config{DB: db.DB})
	if err != nil {
		return nil, err
	}
	return inbox.HandlerWith(in, "visits", db.BeginTxx, func(msg *message.Message, tx *sqlx.Tx) error {
		_, err := tx.NamedExecContext(msg.Context(), "INSERT INTO visits (path) VALUES (:path)", Visit{Path: string(msg.Payload)})
		return err
	}), nil
}

func inTx(db *gorm.DB, msg *message.Message, tx *sql.Tx) *gorm.DB {
	db = db.WithContext(msg.Context()) // a copy, so the next line changes no other session
	db.Statement.ConnPool = tx
	return db
}

func withGORM(db *gorm.DB) (message.NoPublishHandlerFunc, error) {
	pool, err := db.DB()
	if err != nil {
		return nil, err
	}
	in, err := inbox.New(inbox.Config{DB: pool})
	if err != nil {
		return nil, err
	}
	return in.SQLHandler("visits", func(msg *message.Message, tx *sql.Tx) error {
		return inTx(db, msg, tx).Create(&Visit{Path: string(msg.Payload)}).Error
	}), nil
}
