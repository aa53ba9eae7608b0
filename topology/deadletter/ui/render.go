package ui

import (
	"bytes"
	"embed"
	"html/template"
	"net/http"
	"path"
	"time"
)

//go:embed assets templates
var files embed.FS

// No function here returns a trusted type such as [template.HTML], so everything
// on a page is escaped.
var templates = template.Must(template.New("").Funcs(template.FuncMap{
	"line": line, "lines": lines, "number": number, "count": count, "utc": utc, "ago": ago, "sentence": sentence, "now": time.Now,
}).ParseFS(files, "templates/*.html"))

var assetTypes = map[string]string{"style.css": "text/css; charset=utf-8", "survey.css": "text/css; charset=utf-8", "icon.svg": "image/svg+xml"}

// view is what the frame around every page needs, and the page's own Data.
type view struct {
	Title     string
	ReadOnly  bool
	Selection *selection
	Look      look
	Refresh   string // the link that reads the queue again
	Done      *result
	Running   []progress
	Loss      *loss
	Data      any // the type that the page's template expects

	public  bool // shown before the token is checked
	watched *job // has the whole page, so it needs no notice
}

func (h *handler) render(w http.ResponseWriter, status int, name string, v view) {
	v.ReadOnly = h.config.ReadOnly
	if !v.public && v.watched == nil {
		v.Running = h.jobs.runningOn(v.Selection)
	}
	if v.Selection != nil {
		v.Loss = h.losses.of(v.Selection)
	}
	var page bytes.Buffer
	if err := templates.ExecuteTemplate(&page, name+".html", v); err != nil {
		h.config.Logger.Error("millrace: the page could not be drawn", "page", name, "error", err)
		http.Error(w, "The page could not be drawn; the log says why.", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = page.WriteTo(w) // the visitor has left
}

func serveAsset(w http.ResponseWriter, r *http.Request, name string) {
	content, err := files.ReadFile(path.Join("assets", name))
	if err != nil || assetTypes[name] == "" {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", assetTypes[name])
	_, _ = w.Write(content) // the visitor has left
}
