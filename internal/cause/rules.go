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

// endsClause reports whether nothing of the clause follows the token at n.
func (c *cursor) endsClause(n int) bool {
	next := c.at(n + 1)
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
	case k.is(codeKey) && k.isWord("code") && k.before.is(dataCode):
		k.role = valueKey
	case k.isWord("state", "number", "no") && (k.before.isWord("sql") || k.before.is(codeKey)):
		k.role = codeKey
	case strings.HasSuffix(k.text, "Error") || strings.HasSuffix(k.text, "Exception"):
		k.role = codeKey | textKey
	case k.class != 0:
		k.role = k.class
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
	case isValue(t), c.isAssigned(k), c.isUnit(), c.isDate(), c.isVersion(), c.isInPath(), c.isListed(k), c.isNamed(k), c.isPersonal(k):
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

// isUnit: 5 MB, 2 hours, 9:30 PM, 12.50 EUR, USD 7.
func (c *cursor) isUnit() bool {
	t := c.at(0)
	return t.is(unit) && c.done(1).kind == value || t.is(currency) && isCapitals(t.text)
}

// isDate: Tuesday, 3 May, May 3rd; but not "may" or "sat" as verbs.
func (c *cursor) isDate() bool {
	t := c.at(0)
	if !t.is(calendar) {
		return false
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

// isListed: the items in "missing fields: name, zip" and in "a.example, ingress, b.example".
func (c *cursor) isListed(k key) bool {
	t, next := c.at(0), c.at(1)
	last := next.kind == none || next.isMark(".;") || next.kind == bracket && next.spaced
	more := next.isMark(",") || next.isWord("and", "or")
	if t.is(grammar) && !last && !next.isMark(",") || isFailureName(t.text) {
		return false
	}
	if (c.at(-1).isMark(",") || c.at(-1).isWord("and", "or")) && (c.done(2).kind == value || c.done(2).isMark(",") && c.done(3).kind == value) {
		return last || more || !isOrdinary(t.text) && (next.is(grammar) || next.isMark(":") && !hasDigit(c.at(-2).text) && !c.at(-3).isMark(":"))
	}
	if k.kind == word && isPlural(k.text) && k.role&(textKey|codeKey) == 0 && !k.isWord("attempts", "retries", "tries") && c.done(3).kind != value {
		return (last || more) && (k.link == ':' || !isOrdinary(t.text))
	}
	return next.isMark(",") && c.at(3).isMark(",") && c.at(2).kind == word && !isOrdinary(t.text)
}

// isNamed: user alice, tenant: acme-corp, unknown flavour: mint, no quota for acme.
func (c *cursor) isNamed(k key) bool {
	t := c.at(0)
	if k.kind != word || c.at(1).isMark("=") {
		return false
	}
	if t.is(grammar) {
		return k.role&valueKey != 0 && len(t.text) == 2 && isCapitals(t.text) && !isCapitals(k.text) // country NO
	}
	rejected := k.before.isWord("unknown", "invalid", "unsupported", "unrecognized", "such") && k.role&(nameKey|codeKey|textKey) == 0
	switch {
	case k.link == ':':
		last := c.endsClause(0) && !c.at(1).isMark(":")
		if (rejected || k.isWord("host")) && last && !isFailureName(t.text) || t.isWord("true", "false") || strings.HasSuffix(k.text, "UnknownHostException") {
			return true
		}
		named := k.role&valueKey != 0 || k.isWord("found", "exists", "exist")
		return named && (last || isCapitalised(t.text) && isCapitalised(c.at(1).text) || strings.Contains(t.text, "-")) && c.isUnusual()
	case k.role&valueKey != 0:
		return c.isUnusual() || k.isWord("lookup") && (c.at(1).isWord("on") || c.at(1).isMark(":") && c.at(2).isWord("no"))
	case k.isWord("reach", "resolve", "dial", "to", "from"):
		return strings.Count(t.text, ".") > 1 && t.text == strings.ToLower(t.text) // a host with a rare ending
	case k.isWord("for", "by"):
		return !k.before.isWord("waiting", "wait", "caused", "validation") && (c.endsClause(0) || c.at(1).is(grammar)) && isPlain(t.text) && c.isUnusual()
	}
	return rejected && c.endsClause(0) && c.isUnusual()
}

func (c *cursor) isUnusual() bool {
	w := c.at(0).text
	return !isOrdinary(w) && !isFailureName(w) && (c.at(1).text != "(" || c.at(1).spaced)
}

// isPlain is false of a program's identifiers, such as OrderPlaced.
func isPlain(w string) bool { return isCapitalised(w) || w == strings.ToLower(w) || isCapitals(w) }

// isPersonal: Yara Costa and Omar's, and the rest of a name whose start was a value.
func (c *cursor) isPersonal(k key) bool {
	t, next, previous := c.at(0), c.at(1), c.at(-1)
	continues := c.done(1).kind == value && t.spaced && previous.kind == word && (isCapitalised(previous.text) || previous.is(particle))
	switch {
	case t.is(particle) && !isUpper(t.text[0]):
		return continues
	case !isCapitalised(t.text) || next.isMark("=") || t.is(failure):
		return false
	case continues:
		return !t.is(grammar)
	case strings.HasSuffix(t.text, "'s"):
		return !isOrdinary(strings.TrimSuffix(t.text, "'s"))
	case next.kind != word || !isCapitalised(next.text) && !next.is(particle):
		return false
	case !isOrdinary(t.text) && !isOrdinary(next.text):
		return true
	}
	// Will Page is a name only where a name may stand, and Fraud Service is none.
	const others = failure | technical | nameKey | valueKey | replied | textKey | codeKey
	if k.kind != word || k.link != 0 || !isLower(k.text[0]) || t.is(others) || next.is(others|grammar) {
		return false
	}
	return k.role&valueKey != 0 || k.isWord("for", "by") || !isOrdinary(t.text) || !isOrdinary(next.text)
}
