// Package cron publishes messages on recurring schedules, with no database and
// no broker plugin.
//
// Any number of replicas run a [Scheduler] on the same queue. The broker makes
// one of them the leader, and keeps the schedules and their progress in that
// queue. Each tick is published once, unless a failure hides whether it was: it
// is then published again with the same id, which a consumer's dedup catches.
package cron
