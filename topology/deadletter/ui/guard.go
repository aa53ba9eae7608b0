package ui

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

const (
	policy  = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	maxForm = 16 << 10
)

// admit sets the headers that every answer has, and refuses requests that another
// site could have made through the operator's browser.
func (h *handler) admit(w http.ResponseWriter, r *http.Request) bool {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	// Under no-referrer a form's Origin is "null", which over plain HTTP is refused.
	header.Set("Referrer-Policy", "same-origin")

	switch host := hostname(r.Host); {
	case !isLoopback(host) && !slices.Contains(h.config.Hosts, host):
		http.Error(w, "This page does not answer to that host name. If the name is yours, add it to the allowed hosts (Config.Hosts).", http.StatusMisdirectedRequest)
	case r.Method != http.MethodGet && r.Method != http.MethodHead && r.Method != http.MethodPost:
		header.Set("Allow", "GET, HEAD, POST")
		http.Error(w, "This page takes only GET, HEAD and POST.", http.StatusMethodNotAllowed)
	case h.origins.Check(r) != nil || isEmbedded(r):
		http.Error(w, "This request came from another site, and was refused.", http.StatusForbidden)
	default:
		r.Body = http.MaxBytesReader(w, r.Body, maxForm)
		return true
	}
	return false
}

// isEmbedded tells an image, frame or fetch of another site from a link that a
// person followed. Even a look holds the queue for a while.
func isEmbedded(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	return (site == "cross-site" || site == "same-site") && r.Header.Get("Sec-Fetch-Dest") != "document"
}

func hostname(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(host, "[]"), "."))
}

func isHostname(host string) bool {
	return hostname(host) != "" && !strings.ContainsAny(host, "/*@, ")
}

// isLoopback asks no resolver, since whoever owns a name can point it at loopback.
func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}
