package testbroker

import (
	"context"
	"net/url"
)

// WithPlugins enables plugins, such as "rabbitmq_consistent_hash_exchange".
func WithPlugins(names ...string) Option {
	return func(o *options) { o.plugins = append(o.plugins, names...) }
}

// WithManagement adds the management plugin, at [Node.ManagementURL].
func WithManagement() Option {
	return func(o *options) { o.management = true }
}

// ManagementURL returns the address of the management API, with this account.
func (n *Node) ManagementURL(user, password string) string {
	return "http://" + url.UserPassword(user, password).String() + "@" + n.httpPort.addr()
}

func (n *Node) configureManagement(o *options) (err error) {
	if n.httpPort, err = reservePort(); err != nil {
		return err
	}
	o.plugins = append(o.plugins, "rabbitmq_management")
	o.config = append(o.config, "management.tcp.ip = "+loopback, "management.tcp.port = "+n.httpPort.String())
	return nil
}

// awaitManagement is needed because plugins start after the broker.
func (n *Node) awaitManagement(ctx context.Context) error {
	if n.httpPort == (port{}) {
		return nil
	}
	return n.vm.await(ctx, n.httpPort.checkOpen)
}
