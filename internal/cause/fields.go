package cause

import (
	"slices"
	"strings"
)

// errorFields returns the fields of a JSON object or a struct that describe an
// error, in the order of their names. It is "" for any other data.
func errorFields(tokens []token, depth int) string {
	var fields []string
	isError := false
	for i := 0; i < len(tokens); i++ {
		name, start := fieldAt(tokens, i)
		if start == 0 {
			continue
		}
		end := start + 1
		for end < len(tokens) && !tokens[end].isMark(",;") {
			if _, next := fieldAt(tokens, end); next != 0 {
				break
			}
			end++
		}
		i = end - 1
		role := keyClass(name)
		if name == "s" { // of an errors.New, printed with %#v
			role = textKey
		}
		text := fieldValue(name, role, tokens[start:end], depth)
		if text == "" {
			continue
		}
		fields = append(fields, name+": "+text)
		// Orders have a status, a title and a description too.
		isError = isError || role&failure != 0 || strings.ContainsAny(text[:1], "{[") || isStatus(text) || text != "failed" && readsAsError(tokenize(text, maxDepth)) ||
			role&(codeKey|textKey) != 0 && !slices.Contains([]string{"status", "title", "description", "body", "summary", "result"}, strings.ToLower(name))
	}
	if !isError {
		return ""
	}
	slices.Sort(fields)
	return strings.Join(slices.Compact(fields), ", ")
}

// fieldAt returns the name of a field that starts at i, and where its value does.
func fieldAt(tokens []token, i int) (name string, start int) {
	if i+2 >= len(tokens) || tokens[i].kind != word && tokens[i].kind != quote || !tokens[i+1].isMark(":=") {
		return "", 0
	}
	if tokens[i+2].isMark(">") && i+3 < len(tokens) {
		return tokens[i].text, i + 3
	}
	return tokens[i].text, i + 2
}

func fieldValue(name string, role class, tokens []token, depth int) string {
	t := &tokens[0]
	switch {
	case depth >= maxDepth:
		return ""
	case t.kind == bracket && (role&(codeKey|textKey) == 0 || len(tokens) > 1 && t.text != "["):
		return ""
	case t.kind == bracket && t.text == "{":
		return wrap("{", errorFields(t.inner, depth+1), "}")
	case t.kind == bracket:
		var items []string
		for i := range t.inner {
			if t.inner[i].kind != mark {
				items = append(items, fieldValue(name, role, t.inner[i:i+1], depth+1))
			}
		}
		slices.Sort(items)
		return wrap("[", strings.TrimPrefix(strings.Join(slices.Compact(items), ", "), ", "), "]")
	case role&codeKey != 0 && len(tokens) == 1 && len(t.text) <= 64 && !strings.ContainsAny(t.text, " /") && (len(t.text) <= 10 || !isValue(t)):
		return t.text
	case role&(codeKey|textKey) != 0:
		if t.kind == quote {
			tokens = tokenize(unescape.Replace(t.text), depth+1)
		}
		if masked := mask(tokens, depth+1); !isValues(masked) {
			return render(masked)
		}
	case role&nameKey != 0 && !strings.EqualFold(name, "index") && !strings.EqualFold(name, "object") && isIdentifier(t.text):
		return withoutNumbers(t.text)
	case role&valueKey == 0 && isFailureName(t.text):
		return t.text
	}
	return ""
}

func wrap(open, text, end string) string {
	if text == "" {
		return ""
	}
	return open + text + end
}
