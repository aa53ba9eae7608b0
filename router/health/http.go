package health

import (
	"encoding/json"
	"net/http"
)

// ServeHTTP answers with the report as JSON: 503 if it is [Unhealthy], else 200.
func (m *Monitor) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	m.answer(w, func(r Report) bool { return r.Status != Unhealthy })
}

// Liveness is the same with 503 unless [Report.Live].
func (m *Monitor) Liveness() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { m.answer(w, func(r Report) bool { return r.Live }) })
}

// Readiness is the same with 503 unless [Report.Ready].
func (m *Monitor) Readiness() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { m.answer(w, func(r Report) bool { return r.Ready }) })
}

func (m *Monitor) answer(w http.ResponseWriter, good func(Report) bool) {
	r := m.Report()
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if !good(r) {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(r) // fails only if the client has gone
}
