package management

import (
	"errors"
	"net"
	"net/url"
	"regexp"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"
)

// The plugin's default ports.
const (
	plainPort  = "15672"
	securePort = "15671"
)

// errAddress does not quote the parser, whose errors have the password.
var errAddress = errors.New("it is not of the form http[s]://[user:password@]host:port[/prefix]: " +
	"give the address of the management page, and percent-encode special characters in the password")

// pageSuffix is what people copy along with the address.
var pageSuffix = regexp.MustCompile(`(/api(/overview)?)?(/index\.html)?/*$`)

// ParseURL reads an address as people type or copy it, and returns the part before "/api".
// Without a scheme it is https if the port suggests that, or if there is none and secure is true.
func ParseURL(text string, secure bool) (*url.URL, error) {
	scheme, rest, found := strings.Cut(strings.TrimSpace(text), "://")
	if !found {
		scheme, rest = "http", scheme
	}
	// An @ after the host is the end of a password that has / ? or # in it, and whose
	// first part would be shown as the host. Only the browser's "/#/" may be followed by one.
	rest, _, _ = strings.Cut(rest, "/#/")
	if end := strings.IndexAny(rest, "/?#"); end >= 0 && strings.Contains(rest[end:], "@") {
		return nil, errAddress
	}
	u, err := url.Parse(scheme + "://" + rest)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errAddress
	}
	switch port := u.Port(); {
	case found:
	case port == "":
		byDefault := defaultURL(u.Hostname(), secure)
		u.Scheme, u.Host = byDefault.Scheme, byDefault.Host
	case port == securePort || port == "443":
		u.Scheme = "https"
	}
	return &url.URL{Scheme: u.Scheme, User: u.User, Host: u.Host, Path: pageSuffix.ReplaceAllString(u.Path, "")}, nil
}

func defaultURL(host string, secure bool) *url.URL {
	if secure {
		return &url.URL{Scheme: "https", Host: net.JoinHostPort(host, securePort)}
	}
	return &url.URL{Scheme: "http", Host: net.JoinHostPort(host, plainPort)}
}

func isSecure(node amqp.URI) bool { return node.Scheme == "amqps" }
