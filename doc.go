// Package millrace makes Watermill on RabbitMQ safe to run: failed messages
// wait in the broker and come back, hopeless ones are parked with their cause,
// and nothing is lost on the way.
//
// This package holds the words that the others share: the errors with which a
// handler gives its verdict, header names, the [Marshaler], the [Connection]
// settings and [Event]. Start with package router for a new service, or with
// package middleware for a Watermill router that already runs.
package millrace
