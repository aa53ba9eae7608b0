// Package address reads brokers' URLs as people type them and as secret files
// hold them. None of its errors quotes any part of a URL, which could be a password.
package address

import (
	"errors"
	"math"
	"net/url"
	"regexp"
	"strings"
	"unicode"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// Form is what a URL should look like.
const Form = "amqp[s]://user:password@host:port/vhost"

// Each error completes a sentence that begins with the setting's name.
var (
	errEmpty      = errors.New("is empty")
	errQuoted     = errors.New("is in quotes or brackets: leave them out")
	errHTTP       = errors.New("is an HTTP address, such as the management page's: AMQP has its own port, usually 5672, or 5671 with TLS")
	errScheme     = errors.New("does not begin with amqp:// or amqps://")
	errControl    = errors.New("has a line break or another control character inside it")
	errAmbiguous  = errors.New("does not show where the password ends: percent-encode / ? # in the user or password as %2F %3F %23, and @ in the vhost or a parameter as %40")
	errPercent    = errors.New("has a user or password that is only partly encoded: percent-encode % itself as %25")
	errHost       = errors.New("has a host or port that cannot be one: join several as one:5672,two:5672")
	errLateHost   = errors.New("has a host after its vhost: join hosts as one:5672,two:5672/vhost, or write a comma in the vhost as %2C")
	errVhost      = errors.New("has a vhost or parameter that cannot be read: percent-encode space # % in them as %20 %23 %25, and give heartbeat, connection_timeout and channel_max whole numbers")
	errVhostBytes = errors.New("has a vhost of over 255 bytes")
)

var (
	nextURL     = regexp.MustCompile(`(?i)[,;\s]+(amqps?://)`)
	hostAndPort = regexp.MustCompile(`^(?:[\pL\pN_.~-]*|\[[^\[\]]+\])(?::\d*)?$`)
	lateHost    = regexp.MustCompile(`^/[^?]*,[\w.-]+:\d+(?:$|[/,?])`)
	escape      = regexp.MustCompile(`%[[:xdigit:]]{2}`)
)

// Trim removes white space, and the invisible marks that editors add, from both ends.
func Trim(text string) string { return strings.TrimFunc(text, isBlank) }

func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' || r == '\u200B' }

// Parse returns a URL for each node that text names, in the strict form that
// amqp091-go reads. Both whole URLs and the hosts of one may be joined by commas.
func Parse(text string) (nodes []*url.URL, _ error) {
	anonymous := false
	for _, one := range splitURLs(strings.TrimRight(Trim(text), ",")) {
		more, err := parseURL(one)
		if err != nil {
			return nil, err
		}
		// In amqp://u:1,amqp://x@host, all before the @ may be one account.
		if anonymous && more[0].User != nil {
			return nil, errAmbiguous
		}
		nodes, anonymous = append(nodes, more...), more[0].User == nil
	}
	return nodes, nil
}

// Nodes is [Parse] for a list. It leaves an entry that is not valid as it is.
func Nodes(texts []string) (urls []string) {
	for _, text := range texts {
		nodes, err := Parse(text)
		if err != nil {
			urls = append(urls, text)
		}
		for _, node := range nodes {
			urls = append(urls, node.String())
		}
	}
	return urls
}

func splitURLs(text string) (urls []string) {
	start := 0
	for _, match := range nextURL.FindAllStringSubmatchIndex(text, -1) {
		urls, start = append(urls, text[start:match[0]]), match[2]
	}
	return append(urls, text[start:])
}

func parseURL(text string) (nodes []*url.URL, _ error) {
	scheme, rest, err := cutScheme(text)
	if err != nil {
		return nil, err
	}
	var account *url.Userinfo
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		if account, err = parseAccount(rest[:at]); err != nil {
			return nil, err
		}
		rest = rest[at+1:]
	}
	list, tail := cutAuthority(rest)
	hosts, ok := splitHosts(list)
	switch {
	case !ok:
		return nil, errHost
	case lateHost.MatchString(tail):
		return nil, errLateHost
	}
	for _, host := range hosts {
		if uri, err := amqp.ParseURI(scheme + host); err != nil || uri.Port <= 0 || uri.Port > math.MaxUint16 {
			return nil, errHost
		}
		node, err := url.Parse(scheme + host + tail)
		uri, unread := amqp.ParseURI(scheme + host + tail)
		switch {
		case err != nil || unread != nil || node.Fragment != "":
			return nil, errVhost
		case len(uri.Vhost) > wire.MaxShortString:
			return nil, errVhostBytes
		}
		node.User = account
		nodes = append(nodes, node)
	}
	return nodes, nil
}

// cutScheme returns the scheme with its "://".
func cutScheme(text string) (scheme, rest string, _ error) {
	scheme, rest, found := strings.Cut(text, "://")
	switch scheme = strings.ToLower(scheme); {
	case text == "":
		return "", "", errEmpty
	case strings.IndexAny(text, "\"'`“‘<[") == 0:
		return "", "", errQuoted
	case scheme == "http" || scheme == "https":
		return "", "", errHTTP
	case !found || scheme != "amqp" && scheme != "amqps":
		return "", "", errScheme
	case strings.ContainsFunc(rest, unicode.IsControl):
		return "", "", errControl
	}
	return scheme + "://", rest, nil
}

// cutAuthority cuts before the first character that ends a URL's hosts.
func cutAuthority(text string) (authority, tail string) {
	if end := strings.IndexAny(text, "/?#"); end >= 0 {
		return text[:end], text[end:]
	}
	return text, ""
}

func splitHosts(list string) (hosts []string, ok bool) {
	hosts = strings.Split(list, ",")
	for i := range hosts {
		if hosts[i] = Trim(hosts[i]); !hostAndPort.MatchString(hosts[i]) || hosts[i] == "" && list != "" {
			return nil, false
		}
	}
	return hosts, true
}

// parseAccount reads what comes before a URL's last @. It takes any character as
// it is, unless the URL could then be read in two ways.
func parseAccount(text string) (*url.Userinfo, error) {
	user, password, hasPassword := strings.Cut(text, ":")
	if authority, tail := cutAuthority(text); tail != "" {
		// The @ may belong to a vhost, as in host:5672/a@b or u:p@host/a@b.
		_, mayBeHosts := splitHosts(authority)
		_, afterAt, _ := strings.Cut(password, "@")
		if mayBeHosts || strings.ContainsAny(user+afterAt, "/?#") {
			return nil, errAmbiguous
		}
	}
	user, userOK := unescape(user)
	password, passwordOK := unescape(password)
	switch {
	case !userOK || !passwordOK:
		return nil, errPercent
	case !hasPassword:
		return url.User(user), nil
	}
	return url.UserPassword(user, password), nil
}

// unescape takes a text in which no % begins an escape as it is.
func unescape(text string) (_ string, ok bool) {
	if !escape.MatchString(text) {
		return text, true
	}
	text, err := url.PathUnescape(text)
	return text, err == nil
}
