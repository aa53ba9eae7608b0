package ui

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

const (
	sources = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; "
	policy  = sources + "frame-ancestors 'none'"

	// The page of a running change has its progress in a frame, which has no form.
	framingPolicy = policy + "; frame-src 'self'"
	framedPolicy  = sources + "frame-ancestors 'self'"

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
		limit := int64(maxForm)
		if r.URL.Query().Get("action") == actionEdit {
			limit = maxEditForm
		}
		r.Body = http.MaxBytesReader(w, r.Body, limit)
		return true
	}
	return false
}

// readForm refuses a request of which only a part can be read, since a filter that
// has lost a term chooses more. A stranger is asked for the token instead.
func (h *handler) readForm(w http.ResponseWriter, r *http.Request, signedIn bool) bool {
	err := r.ParseForm()
	if err == nil {
		if err = r.ParseMultipartForm(maxEditForm); errors.Is(err, http.ErrNotMultipart) {
			err = nil
		}
	}
	if err == nil || !signedIn {
		return true
	}
	p := problem{Status: http.StatusBadRequest, Title: "The request cannot be read", Advice: "Nothing was changed. In an address, write % as %25 and ; as %3B."}
	if tooLarge := (*http.MaxBytesError)(nil); errors.As(err, &tooLarge) {
		p.Status, p.Title = http.StatusRequestEntityTooLarge, "The form is too large"
		p.Advice = "Nothing was changed. A body of up to 1 MiB can be edited here."
	}
	h.fail(w, nil, p)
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
