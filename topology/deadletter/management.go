package deadletter

import (
	"crypto/tls"
	"fmt"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/management"
)

// Management says how to reach the broker's management API. Its zero value is the
// Connection's host and account, with http and port 15672, or for amqps with
// https and port 15671.
type Management struct {
	// URL is the API's, such as "https://rabbit.example.com:15671". If it has no user
	// and password, the Connection's account or token is used.
	URL string

	// ShardURLs take the place of URL for a Connection with shards, by name.
	ShardURLs map[string]string

	// TLS is for https. Default: the Connection's.
	TLS *tls.Config
}

func (m *Management) validate(conn millrace.Connection) error {
	if m == nil {
		return nil
	}
	if err := management.CheckURLs(conn, m.URL, m.ShardURLs); err != nil {
		return fmt.Errorf("deadletter: Config.Management.%w", err)
	}
	return nil
}
