package ui

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const signInLasts = 12 * time.Hour

type tokenView struct {
	Here  string
	Wrong bool
}

// authenticate reports whether the request may go on, and otherwise answers it.
// A token from the form or the address is traded for a cookie.
func (h *handler) authenticate(w http.ResponseWriter, r *http.Request) bool {
	if h.config.Token == "" {
		return h.readForm(w, r, true)
	}
	query := r.URL.Query()
	bearer, isBearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	known := isBearer && h.isToken(bearer) || h.hasTicket(r)
	if !known {
		r.Body = http.MaxBytesReader(w, r.Body, maxForm) // a stranger has no edit to send
	}
	if !h.readForm(w, r, known) {
		return false
	}
	typed, offered := r.PostForm.Get("token"), r.PostForm.Has("token")
	if query.Has("token") {
		typed, offered = query.Get("token"), true
		query.Del("token")
	}
	here := "?" + query.Encode()
	switch {
	case offered && h.isToken(typed):
		// Without a Path, the browser keeps the cookie to the folder that it sees.
		http.SetCookie(w, &http.Cookie{
			Name: h.cookieName(), Value: h.ticket(time.Now().Add(signInLasts).Unix()),
			HttpOnly: true, SameSite: http.SameSiteLaxMode,
			Secure: r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https",
		})
		redirect(w, here)
		return false
	case !offered && known:
		return true
	case offered || isBearer:
		h.config.Logger.Warn("millrace: the page was given a wrong token", "remote", r.RemoteAddr)
	}
	w.Header().Set("WWW-Authenticate", `Bearer realm="millrace"`)
	h.render(w, http.StatusUnauthorized, "token", view{Title: "Sign in", public: true, Data: tokenView{Here: here, Wrong: offered}})
	return false
}

// isToken compares digests, so its time tells nothing of the token, not even its length.
func (h *handler) isToken(text string) bool {
	got, want := sha256.Sum256([]byte(text)), sha256.Sum256([]byte(h.config.Token))
	return hmac.Equal(got[:], want[:])
}

// ticket is a signed expiry. It needs no state, so any replica accepts it.
func (h *handler) ticket(expiry int64) string {
	text := strconv.FormatInt(expiry, 10)
	return text + "." + h.sign(text)
}

func (h *handler) hasTicket(r *http.Request) bool {
	for _, cookie := range r.CookiesNamed(h.cookieName()) {
		text, _, _ := strings.Cut(cookie.Value, ".")
		expiry, err := strconv.ParseInt(text, 10, 64)
		if err == nil && expiry > time.Now().Unix() && hmac.Equal([]byte(cookie.Value), []byte(h.ticket(expiry))) {
			return true
		}
	}
	return false
}

// cookieName differs by token, because the ports of one host share their cookies.
func (h *handler) cookieName() string { return "millrace_" + h.sign("cookie")[:8] }

func (h *handler) sign(text string) string {
	mac := hmac.New(sha256.New, []byte(h.config.Token))
	mac.Write([]byte(text))
	return hex.EncodeToString(mac.Sum(nil))
}
