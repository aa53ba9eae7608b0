// Package doctor finds what in a broker's set-up or state can lose messages or hold them
// up: policies, delivery limits, queue types, replicas, missing bindings, the consumer
// timeout, stalled dead-lettering, alarms and limits. Each finding comes with its fix.
//
// It reads the management API, and changes nothing. Without the API it checks the little
// that AMQP can, and says what it could not. A router runs it by itself if it is given a
// [Config], and so does the command "millrace doctor".
package doctor
