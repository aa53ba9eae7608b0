package testrig

import (
	"strconv"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
)

// Shards makes the rig connect to n shards, "s0" and on. Each is a vhost of its
// own, behind a proxy of its own.
func (r *Rig) Shards(n int) (proxies []*testbroker.Proxy) {
	r.Config.Connection.URLs = nil
	for i := range n {
		vhost, proxy := testbroker.Name(r.T), r.Node.Proxy(r.T)
		r.Node.AddVhost(r.T, vhost)
		shard := millrace.Shard{Name: "s" + strconv.Itoa(i), URLs: []string{"amqp://guest:guest@" + proxy.Addr() + "/" + vhost}}
		r.Config.Connection.Shards, proxies = append(r.Config.Connection.Shards, shard), append(proxies, proxy)
	}
	return proxies
}
