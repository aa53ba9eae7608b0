package main

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const managementVariable = "MILLRACE_MANAGEMENT_URL"

func (a *app) registerManagement(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&a.managementURLs, "management-url", nil,
		"the management API's `URL`, or NAME=URL for each shard (default $"+managementVariable+", else the broker's host and port 15672, or 15671 for amqps)")
}

// givenManagement is what the flags and the environment say.
func (a *app) givenManagement(conn millrace.Connection) (deadletter.Management, error) {
	m := deadletter.Management{ShardURLs: map[string]string{}}
	switch {
	case len(conn.Shards) > 0:
		for _, text := range a.managementURLs {
			name, url, _ := strings.Cut(text, "=")
			if !slices.ContainsFunc(conn.Shards, func(s millrace.Shard) bool { return s.Name == name }) {
				return m, usagef("with --shard, --management-url takes NAME=URL, where NAME is a shard's")
			}
			m.ShardURLs[name] = url
		}
	case len(a.managementURLs) > 1:
		return m, usagef("--management-url was given twice: one node answers for its whole cluster")
	default:
		m.URL = cmp.Or(strings.Join(a.managementURLs, ""), os.Getenv(managementVariable))
	}
	return m, nil
}

// management is nil if none was given and the broker is not on its usual port: behind
// a tunnel, the API on the usual port would be that of another broker.
func (a *app) management(conn millrace.Connection) (*deadletter.Management, error) {
	m, err := a.givenManagement(conn)
	if err != nil || m.URL != "" || len(m.ShardURLs) > 0 {
		return &m, err
	}
	_, each := link.Split(conn)
	for _, one := range each {
		for _, node := range link.AccessOf(one).Nodes() {
			if node.Port != 5672 && node.Port != 5671 {
				return nil, nil
			}
		}
	}
	return &m, nil
}
