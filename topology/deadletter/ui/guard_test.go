package ui_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/topology/deadletter"
	"github.com/millrace-go/millrace/topology/deadletter/ui"
)

func TestAWrongConfigNamesItsField(t *testing.T) {
	q := newWorld(t).queue()
	for want, config := range map[string]ui.Config{
		"Queues is empty":  {},
		"Queues[0] is nil": {Queues: []*deadletter.Queue{nil}},
		"twice":            {Queues: []*deadletter.Queue{q, q}},
		"Hosts[0]":         {Queues: []*deadletter.Queue{q}, Hosts: []string{"https://ops.example"}},
	} {
		if _, err := ui.New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOnlyLoopbackAndListedHostsAreAnswered(t *testing.T) {
	w := newWorld(t)
	w.page.Hosts = []string{"Ops.Example:443"}
	for _, host := range []string{"localhost:1", "127.0.0.1", "[::1]:80", "[::1]", "ops.example", "OPS.example.:8"} {
		got := w.do(request("?asset=style.css", nil, "Host", host), http.StatusOK)
		if policy := got.header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("the policy is %q", policy)
		}
	}
	for _, host := range []string{"", "other.example", "localhost.other.example", "127.0.0.1.other.example"} {
		w.do(request("", nil, "Host", host), http.StatusMisdirectedRequest)
	}
	w.do(request("?asset=../templates/frame.html", nil), http.StatusNotFound)
}

func TestAnotherSiteCanOnlyLinkToThePage(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed"))
	target, form := w.get(w.at("&action=delete")).form()
	w.do(request(target, form, "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"), http.StatusForbidden)
	w.do(request(target, form, "Origin", "http://localhost:1"), http.StatusForbidden)
	w.do(request(w.at(""), nil, "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "image"), http.StatusForbidden)
	w.do(request(target+"&"+form.Encode(), nil, "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"), http.StatusOK)
	w.get(w.at("")).has("<h1>1 dead letter<")
}

func TestReadOnlyChangesNothing(t *testing.T) {
	w := newWorld(t)
	w.put(w.parked("a", "failed"))
	target, form := w.get(w.at("&action=delete")).form()
	w.page.ReadOnly, w.handler = true, nil
	w.do(request(target, form), http.StatusForbidden).has("read-only")
	list := w.get(w.at("")).has("<h1>1 dead letter<").lacks("action=")
	w.get(list.link("a")).lacks("action=")
}

func TestTheTokenIsNeededAndLeftNowhere(t *testing.T) {
	const token = "open-sesame"
	w := newWorld(t)
	w.page.Token = token
	w.do(request("", nil), http.StatusUnauthorized).has("Sign in").lacks(w.Queue.Name)
	w.do(request(w.at("&action=delete"), url.Values{"count": {"1"}}), http.StatusUnauthorized)
	w.do(request("?token="+token+"x", nil), http.StatusUnauthorized).has("not the token").lacks(token)
	w.do(request("", url.Values{"token": {""}}), http.StatusUnauthorized)
	w.do(request("", nil, "Authorization", "Bearer open"), http.StatusUnauthorized)
	w.do(request("", nil, "Authorization", "Bearer "+token), http.StatusOK)

	for _, r := range []*http.Request{request(w.at("&token="+token), nil), request(w.at(""), url.Values{"token": {token}})} {
		header := w.do(r, http.StatusSeeOther).header
		cookie, err := http.ParseSetCookie(header.Get("Set-Cookie"))
		must(t, err)
		if header.Get("Location") != w.at("") || !cookie.HttpOnly || strings.Contains(cookie.Raw, token) {
			t.Fatalf("signing in gave %v", header)
		}
		w.do(request("", nil, "Cookie", cookie.Name+"="+cookie.Value), http.StatusOK)
		w.do(request("", nil, "Cookie", cookie.Name+"=9"+cookie.Value), http.StatusUnauthorized)
	}
	answer{t: t, body: w.log.String()}.has("wrong token").lacks(token)
}
