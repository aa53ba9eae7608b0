package cause

import "strings"

// cursor is a place in a list of tokens. The rules look at most a few tokens
// either way from it.
type cursor struct {
	in    []token
	i     int
	out   []token // what the tokens before i have become
	depth int
}

var nothing token

// at returns the token n places on, as it was written.
func (c *cursor) at(n int) *token {
	if i := c.i + n; i >= 0 && i < len(c.in) {
		return &c.in[i]
	}
	return &nothing
}

// done returns what was written n places back, from 1.
func (c *cursor) done(n int) *token {
	if n <= len(c.out) {
		return &c.out[len(c.out)-n]
	}
	return &nothing
}

// isNear reports whether a token from first to last places on passes the test.
func (c *cursor) isNear(first, last int, test func(*token) bool) bool {
	for n := first; n <= last; n++ {
		if test(c.at(n)) {
			return true
		}
	}
	return false
}

// endsClause reports whether nothing of the clause follows the cursor.
func (c *cursor) endsClause() bool {
	next := c.at(1)
	return next.kind == none || next.isMark(".,;:!|") || next.kind == bracket && next.spaced
}

// key is the word that introduces a token: "status" in status 5, status: 5 and status=5.
type key struct {
	*token
	role   class
	link   byte   // ':', '=' or 0
	before *token // the word before the key
}

func (c *cursor) key() key {
	n, k := -1, key{}
	if c.at(n).isMark("#>") {
		n--
	}
	if c.at(n).isMark(":=") {
		k.link = c.at(n).text[0]
		n--
	}
	k.token, k.before = c.at(n), c.at(n-1)
	switch {
	case k.kind != word && (k.kind != quote || k.link == 0 || c.at(n+1).spaced || c.at(n+2).spaced && k.link == ':'):
		k.token = &nothing
	case k.is(codeKey) && k.isWord("code") && (k.before.is(dataCode) || k.before.isWord("invalid", "wrong", "expired")):
		k.role = valueKey
	case k.isWord("state", "number", "no") && (k.before.isWord("sql") || k.before.is(codeKey)):
		k.role = codeKey
	case strings.HasSuffix(k.text, "Error") || strings.HasSuffix(k.text, "Exception"):
		k.role = codeKey | textKey
	case k.class != 0:
		k.role = k.class
		if k.link == '=' && !k.isWord("constraint", "column", "field", "property", "param", "parameter") {
			k.role &^= nameKey // service=billing is context, as any pair is
		}
	case k.link != 0 || strings.HasSuffix(k.text, "ID") || strings.HasSuffix(k.text, "Id") || strings.Contains(k.text, "_") || strings.HasSuffix(k.text, "Code"):
		if isIdentifier(strings.ReplaceAll(k.text, "-", "_")) && !isHostOrFile(k.text) && !hasDigit(k.text) {
			k.role = keyClass(k.text)
		}
	}
	return k
}

// mask applies the rules to each token, and shortens lists and repeats.
func mask(tokens []token, depth int) []token {
	c := cursor{in: tokens, out: make([]token, 0, len(tokens)), depth: depth}
	for ; c.i < len(tokens); c.i++ {
		t := tokens[c.i]
		switch t.kind {
		case mark:
			if t.text == "/" && t.spaced && c.at(-1).kind == word && c.done(1).kind == word && c.endsClause() { // the root folder
				t.kind, t.text = value, "#"
			}
		case word:
			t.kind, t.text = c.word()
		case quote:
			t.kind, t.text = c.quote()
		case bracket:
			t.kind, t.text = c.bracket()
		}
		c.out = appendMerged(c.out, t)
		if t.isMark("=:") && c.hasEmptyValue() {
			c.out = appendMerged(c.out, token{kind: value, text: "#", spaced: t.text == ":"})
		}
	}
	return withoutRepeats(c.out)
}

// hasEmptyValue is true at the first = in "user= db=shop", and at the colon in "id: , ".
func (c *cursor) hasEmptyValue() bool {
	next := c.at(1)
	if c.at(0).text == ":" {
		return next.isMark(",") || next.kind == none && c.at(-1).is(valueKey)
	}
	return next.spaced && !c.at(0).spaced || next.kind == none || next.isMark(",;")
}

// word decides on the word at the cursor. The first rule that applies wins.
func (c *cursor) word() (kind, string) {
	t, k := c.at(0), c.key()
	switch {
	case c.isCode(k):
		return kept, t.text
	case k.is(method) && k.link == 0 && t.text[0] == '/':
		return kept, route(t.text)
	case c.isSchemaName(k):
		return kept, withoutNumbers(t.text)
	case isValue(t), c.isAssigned(k), c.isUnit(), c.isDate(), c.isVersion(), c.isInPath(), c.isListed(k), c.isNamed(k), c.isPersonal(k), c.isPlace(k):
		return value, "#"
	}
	return word, t.text
}

// route keeps the resource of a request's path: /api/v1/orders/17/items is /api/v1/orders/#.
func route(path string) string {
	path, _, _ = strings.Cut(path, "?")
	end := 0
	for part := range strings.SplitSeq(path[1:], "/") {
		version := len(part) > 1 && part[0] == 'v' && isNumber(part[1:])
		if !version && (part == "" || isValue(&token{text: part})) {
			break
		}
		if end += 1 + len(part); !version && part != "api" {
			break
		}
	}
	if end == len(path) {
		return path
	}
	return path[:end] + "/#"
}

// isSchemaName: index: email_1, column orders.info, field items.3.sku.
func (c *cursor) isSchemaName(k key) bool {
	w := c.at(0).text
	if k.isWord("perform", "action", "permission", "scope") && strings.Count(w, ":") == 1 { // s3:GetObject
		return !isDigit(w[len(w)-1])
	}
	return k.role&nameKey != 0 && (isIdentifier(w) && strings.ContainsAny(w, "_.") || k.link == '=' && isLetters(w)) && !k.isWord("object", "service", "member")
}

// isAssigned: user=alice, but not reason=timeout or user= db=shop.
func (c *cursor) isAssigned(k key) bool {
	t := c.at(0)
	return k.link == '=' && t.spaced == c.at(-1).spaced && k.role&(codeKey|textKey) == 0 && (k.role&valueKey != 0 || !isFailureName(t.text))
}

// isUnit: 5 MB, 2 hours, 9:30 PM, 12.50 EUR, USD 7, an hour ago, and the letters inside an IBAN.
func (c *cursor) isUnit() bool {
	t := c.at(0)
	if c.done(1).kind == value && (t.is(unit) || len(t.text) <= 4 && isCapitals(t.text) && hasDigit(c.at(-1).text) && isNumber(c.at(1).text)) {
		return true
	}
	return t.is(currency) && isCapitals(t.text) || t.isWord("a", "an") && c.at(1).is(unit) && c.at(2).isWord("ago")
}

// isDate: Tuesday, 3 May, May 3rd; but not "may" or "sat" as verbs.
func (c *cursor) isDate() bool {
	t := c.at(0)
	if !t.is(calendar) {
		return t.isWord("of") && c.at(1).is(calendar) && c.done(1).kind == value
	}
	near := func(n int) bool { return c.at(n).is(calendar) || c.at(n).kind == word && isDigit(c.at(n).text[0]) }
	if isUpper(t.text[0]) {
		return !t.isWord("may") || near(-1) || near(1) || c.at(-1).is(grammar)
	}
	return len(t.text) > 5 || t.isWord("today", "april", "june", "july") || near(1)
}

// isVersion: version v3 is newer than v2. Elsewhere v2 names an API.
func (c *cursor) isVersion() bool {
	if w := c.at(0).text; w[0] != 'v' || !isNumber(w[1:]) {
		return false
	}
	return c.isNear(-8, 2, func(t *token) bool { return t.isWord("version", "revision", "schema", "expected", "want", "got") })
}

// isInPath: the middle of /data/My Annual Report.pdf, and the name in Report (2).pdf.
func (c *cursor) isInPath() bool {
	t := c.at(0)
	if c.done(1).kind != value || t.is(grammar|failure) || !t.spaced {
		return false
	}
	for n := 1; n <= 4 && c.at(n).kind != none && !c.at(n).is(grammar|failure) && !c.at(n).isMark(":;,="); n++ {
		if w := c.at(n).text; c.at(n).kind == word && (isHostOrFile("x"+w) || isPath(w) && w[0] != '/') {
			for back := -1; back >= -4; back-- {
				if c.at(back).kind == word && isPath(c.at(back).text) {
					return true
				}
			}
		}
	}
	return false
}
