package examples_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testrig"
)

// pages returns the text of the README and the docs, by path.
func pages(t *testing.T) map[string]string {
	paths, err := filepath.Glob("../docs/*.md")
	testrig.Must(t, err)
	texts := map[string]string{}
	for _, path := range append(paths, "../README.md") {
		texts[path] = read(t, path)
	}
	return texts
}

func TestCodeInTheDocsComesFromTheExamples(t *testing.T) {
	var sources []string
	testrig.Must(t, fs.WalkDir(os.DirFS(".."), ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && strings.Contains(path, "example") {
			sources = append(sources, read(t, "../"+path))
		}
		return err
	}))

	snippets := 0
	for path, text := range pages(t) {
		for _, match := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			// A snippet is whole lines: declarations, or statements less their function's tab.
			snippet := "\n" + match[1]
			indented := regexp.MustCompile(`(?m)^(.)`).ReplaceAllString(snippet, "\t$1")
			if snippets++; !slices.ContainsFunc(sources, func(source string) bool {
				return strings.Contains(source, snippet) || strings.Contains(source, indented)
			}) {
				t.Errorf("no example has this code of %s:%s", path, snippet)
			}
		}
	}
	if snippets == 0 {
		t.Error("no Go code was found")
	}
}

func TestEveryLinkInTheDocsLeadsSomewhere(t *testing.T) {
	texts := pages(t)
	for path, text := range texts {
		text = regexp.MustCompile("(?s)```go\n.*?```").ReplaceAllString(text, "") // where f[T](x) is no link
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`).FindAllStringSubmatch(text, -1) {
			target := path
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(path), link[1])
			}
			if _, err := os.Stat(target); err != nil || link[2] != "" && !slices.Contains(anchors(texts[target]), link[2]) {
				t.Errorf("%s: %s leads nowhere", path, link[0])
			}
		}
	}
}

func anchors(text string) (names []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(text, -1) {
		name := regexp.MustCompile(`[^a-z0-9 -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		names = append(names, strings.ReplaceAll(name, " ", "-"))
	}
	return names
}

func TestEveryRecordedHeaderIsAmongTheStoredFormats(t *testing.T) {
	formats := read(t, "../docs/formats.md")
	records := read(t, "../.ci/api/go.txt") + read(t, "../.ci/api/formats.txt")
	headers := regexp.MustCompile(`(?m)(?: Header\w+ const untyped string = "|^header )([\w-]+)`).FindAllStringSubmatch(records, -1)
	for _, header := range headers {
		if !strings.Contains(formats, "`"+header[1]+"`") {
			t.Errorf("%s is missing", header[1])
		}
	}
	if len(headers) == 0 {
		t.Error("no header was found")
	}
}
