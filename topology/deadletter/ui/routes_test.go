package ui_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/millrace-go/millrace"
)

type route struct {
	query   string
	form    url.Values
	changes bool // or leads to a change
}

const markup = `"></textarea><script>x</script>`

// routes has each kind of request that the page answers, while a replay runs.
func routes(w *world) map[string]route {
	hostile := w.parked(markup, markup, markup, markup, millrace.HeaderFailureHandler, markup, millrace.HeaderWorkQueue, markup)
	w.put(w.parked("first", "failed"), w.parked("second", "failed"), hostile)
	typed := url.QueryEscape(markup)
	letter := w.at("&ref=" + w.get(w.at("")).refs()[2])
	post := func(query string, pairs ...string) route {
		target, form := w.get(query).filled(pairs...)
		return route{target, form, true}
	}
	all := map[string]route{
		"overview": {}, "waiting": {query: "?view=waiting"}, "schedules": {query: "?view=schedules"},
		"queue":            {query: w.at("&all=1&tick=all")},
		"refresh":          {query: w.at("&refresh=1")},
		"search":           {query: w.at("&body=" + typed + "&header=" + typed)},
		"refused filter":   {query: w.at("&since=" + typed)},
		"letter":           {query: letter},
		"replay preview":   {query: w.at("&action=replay&to=" + typed + "&rate=" + typed), changes: true},
		"delete preview":   {query: w.at("&action=delete&all=1"), changes: true},
		"ticked":           {query: letter + "&ticked=1&action=replay", changes: true},
		"editor":           {query: letter + "&action=edit", changes: true},
		"replay":           post(w.at("&action=replay"), "rate", markup),
		"trial":            post(w.at("&action=replay"), "trial", "1", "returns", markup),
		"replay elsewhere": post(w.at("&action=replay&to=other"), "to", markup),
		"delete":           post(w.at("&action=delete")),
		"edit":             post(letter+"&action=edit", "text", markup+"!", "to", markup),
		"schedule":         {"?view=schedules", url.Values{"action": {"pause"}}, true},
	}
	job := w.startSlowReplay()
	all["progress"], all["meter"], all["stop"] = route{query: job}, route{query: job + "&frame=1"}, post(job)
	all["result"] = route{query: strings.Replace(job, "job=", "done=", 1)}
	all["the rest"] = route{query: strings.Replace(job, "job=", "action=replay&after=", 1), changes: true}
	return all
}

func TestEveryRouteHasEveryGuard(t *testing.T) {
	w := newWorld(t)
	all := routes(w)
	locked, readOnly := &world{Rig: w.Rig, t: t}, &world{Rig: w.Rig, t: t}
	locked.page.Token, readOnly.page.ReadOnly = "open-sesame", true
	for name, r := range all {
		t.Log(name)
		locked.do(request(r.query, r.form), http.StatusUnauthorized).lacks("Replaying", "first")
		w.do(request(r.query, r.form, "Host", "other.example"), http.StatusMisdirectedRequest)
		w.do(request(r.query, r.form, "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "iframe"), http.StatusForbidden)
		if r.form != nil {
			w.do(request(r.query, r.form, "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"), http.StatusForbidden)
			w.do(request(r.query, r.form, "Origin", "http://localhost:1"), http.StatusForbidden)
		}
		if r.changes {
			readOnly.do(request(r.query, r.form), http.StatusForbidden)
		}
		if name == "delete" || name == "stop" {
			continue // they answer with a redirect
		}
		got := w.answer(request(r.query, r.form)).lacks("<script", "style=")
		policy, framers := got.header.Get("Content-Security-Policy"), "frame-ancestors 'none'"
		if name == "meter" {
			framers = "frame-ancestors 'self'"
		}
		if !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "script") || !strings.Contains(policy, framers) || got.header.Get("Cache-Control") != "no-store" {
			t.Errorf("%s has the headers %v", name, got.header)
		}
	}
	if began := strings.Count(w.log.String()+locked.log.String()+readOnly.log.String(), "began"); began != 1 {
		t.Errorf("%d changes began:\n%s", began, w.log.String())
	}
	w.get(all["progress"].query).has(`id="stop"`)
}
