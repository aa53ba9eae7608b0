// Package sqllibs tests the inbox and the outbox through lib/pq, sqlx and GORM, and holds
// the examples of them that the docs show.
package sqllibs
