package cause

import (
	"slices"
	"strings"
)

// This file decides on what stands in quotes and brackets. It is a value unless it
// is a code, the name of what is at fault, or an error of its own.

var unescape = strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\'`, `'`, `\n`, "\n", `\r`, "", `\t`, " ", `\/`, "/", `\u003c`, "<", `\u003e`, ">", `\u0027`, "'", `\u0022`, `"`)

func (c *cursor) quote() (kind, string) {
	t, k := c.at(0), c.key()
	enclose := func(text string) (kind, string) { return kept, string(t.opener) + text + string(closers[t.opener]) }
	switch {
	case c.depth >= maxDepth || t.text == "":
	case c.namesFault(k, t.text):
		return enclose(faultName(k, t.text))
	case k.role&valueKey != 0 && k.link != ':', k.isWord("as", "parse", "character", "near", "value", "string", "input", "name", "subject"):
	case c.isInvalidValue(k) && !isStatus(t.text), c.at(1).isWord("is", "was") && (k.role&codeKey == 0 || k.link == ':'):
	case c.at(1).isMark(",") && c.at(2).kind == quote, (c.at(-1).isMark(",") || k.isWord("and", "or")) && c.at(-2).kind == quote: // in a list
	default:
		text := t.text
		if strings.Contains(text, `\`) && strings.ContainsAny(text, ` "`) {
			text = unescape.Replace(text)
		}
		if inner, ok := c.innerError(k, tokenize(text, c.depth+1)); ok {
			return enclose(inner)
		}
	}
	return value, "#"
}

// isInvalidValue: unknown status "lost", and invalid value for enum state: "failed".
func (c *cursor) isInvalidValue(k key) bool {
	if k.is(textKey) {
		return false
	}
	return k.before.isWord("invalid", "unknown", "unsupported") ||
		c.isNear(-8, -3, func(t *token) bool { return t.isWord("value") }) && c.isNear(-9, -4, func(t *token) bool { return t.isWord("invalid") })
}

// namesFault: constraint "users_email_key", the 'required' tag, of type [long].
func (c *cursor) namesFault(k key, name string) bool {
	next := c.at(1)
	if k.isWord("at") && k.before.isMark("-") && strings.HasPrefix(name, "/") { // a JSON Schema's pointer
		return true
	}
	if code, _, isCall := strings.Cut(name, "("); isCall && isIdentifier(code) && strings.Contains(code, ".") && strings.HasSuffix(name, ")") {
		return k.role&valueKey == 0
	}
	if len(name) > 200 || name == "" || strings.ContainsAny(name, " /@") || isDigit(name[0]) || isPrefixedID(name) {
		return false
	}
	switch {
	case c.at(-1).isMark(".") && c.done(2).kind == kept && !c.at(0).spaced, isTypeName(name) && k.role&valueKey == 0: // "SHOP"."ORDERS"
		return true
	case k.isWord("field", "property") && k.before.isWord("unknown", "unrecognized"): // the sender made it up
		return false
	case k.isWord("index"): // a search engine's are named for the day or the tenant
		return !strings.Contains(name, "-") && c.at(0).kind == quote
	case k.isWord("object"):
		return k.before.isWord("in", "for") || strings.HasPrefix(name, "dbo.")
	case k.isWord("key"):
		return k.before.isWord("array", "foreign", "required", "missing") || k.before.isWord("for") && c.at(-4).isWord("entry")
	case k.isWord("type"):
		return k.before.isWord("of", "to", "for", "from") || k.link == '=' && isFailureName(name)
	case k.isWord("for"):
		return k.before.isWord("validation")
	case k.isWord("name"):
		return k.before.is(nameKey) || c.at(-5).isWord("column") // database/sql: column index 3, name "paid_at"
	case k.role&nameKey != 0, k.isWord("reading", "because"):
		return true
	}
	return k.role&valueKey == 0 && (next.is(nameKey) && k.is(grammar) || next.isWord("is") && c.at(2).isWord("required") || next.isWord("must") && k.kind == none)
}

// faultName masks the numbers of a partition or an element, but not the hash that an
// ORM names a constraint with.
func faultName(k key, name string) string {
	if last := name[strings.LastIndexByte(name, '_')+1:]; k.isWord("constraint", "key", "index") && len(last) >= 10 && !isNumber(last) {
		return name
	}
	return withoutNumbers(name)
}

// innerError returns the pattern of enclosed tokens if they are a code or an error.
func (c *cursor) innerError(k key, tokens []token) (string, bool) {
	if len(tokens) == 0 {
		return "", false
	}
	if t := &tokens[0]; len(tokens) == 1 && t.kind == word {
		if hasDigit(t.text) {
			return t.text, c.isAnnounced(k, t.text) || isCode(t.text) || c.isStatus(k, t.text) || isStatus(t.text) && c.followsPhrase(t.text) ||
				len(t.text) == 5 && c.done(1).kind == kept && isNumber(c.done(1).text) // MySQL's Error 1062 (23000)
		}
		if isFailureName(t.text) {
			introduced := k.kind == word && (k.link == 0 || k.link == ':' && c.rejectsValue()) && k.role&(codeKey|textKey|replied|grammar) == 0
			return t.text, k.role&valueKey == 0 && (!introduced || c.at(0).text == "(" || isUpper(t.text[0]))
		}
		if k.is(failure) && c.at(0).text == "(" && strings.Contains(t.text, "_") { // declined (lost_card)
			return t.text, !isValue(t)
		}
		return t.text, !isValue(t) && k.role&(codeKey|textKey) != 0 && !k.isWord("message", "title", "failed", "body") && !c.at(1).isMark(":")
	}
	masked := mask(tokens, c.depth+1)
	announced := k.role&(codeKey|textKey) != 0 && (k.link != 0 || !k.isWord("message", "title") || k.before.isWord("default", "with", "error")) || k.isWord("with") && k.before.is(failure|replied)
	if announced && !isValues(masked) || c.mayBeError(k, masked) && readsAsError(masked) || c.isOnlyComplaint(k, masked) {
		return render(masked), true
	}
	return "", false
}

// mayBeError is false of a quotation that a noun introduces, as in film "Bad Santa",
// unless it has the colons of a wrapped error.
func (c *cursor) mayBeError(k key, masked []token) bool {
	if c.at(0).kind != quote || slices.ContainsFunc(masked, func(t token) bool { return t.kind == kept || t.isMark(":") }) {
		return true
	}
	if k.link == ':' {
		return !c.rejectsValue()
	}
	return k.kind == none || k.is(replied|textKey) || k.isWord("with", "a", "an", "to", "was", "is") && !c.rejectsValue()
}

// isOnlyComplaint: send: "mailbox full". Nothing outside the quotes says what is wrong.
func (c *cursor) isOnlyComplaint(k key, masked []token) bool {
	return c.at(0).kind == quote && k.link == ':' && c.at(1).kind == none && !c.rejectsValue() && len(masked) > 1 &&
		slices.ContainsFunc(masked, func(t token) bool { return t.kind == word && isLower(t.text[0]) && t.is(ordinary) })
}

// rejectsValue reports whether the clause before the cursor finds fault with what
// follows, as "invalid note:" does.
func (c *cursor) rejectsValue() bool {
	for n := -2; n >= -8 && !c.at(n).isMark(":;"); n-- {
		if t := c.at(n); t.is(failure) && !t.is(textKey|replied) && !t.isWord("unable", "cannot", "can't", "couldn't") && !c.at(n-1).isWord("could") {
			return !c.at(-2).is(textKey | replied)
		}
	}
	return false
}

// readsAsError looks for a code, or for a word of failure outside a title such as
// "No Time to Die".
func readsAsError(masked []token) bool {
	failed, prose := false, false
	for i := range masked {
		t := &masked[i]
		if t.kind == kept {
			return true
		}
		if t.kind == word {
			weak := t.is(grammar)
			if !weak && (isFailureName(t.text) || isCode(t.text)) {
				return true
			}
			failed = failed || t.is(failure) || t.isWord("out") && i+1 < len(masked) && masked[i+1].isWord("of")
			prose = prose || !weak && t.is(ordinary) && (isLower(t.text[0]) || t.isWord("found", "many", "large"))
		}
	}
	return failed && prose
}

func isValues(masked []token) bool {
	return !slices.ContainsFunc(masked, func(t token) bool { return t.kind == word || t.kind == kept })
}

func (c *cursor) bracket() (kind, string) {
	t, k, next := c.at(0), c.key(), c.at(1)
	enclose := func(text string) (kind, string) {
		return kept, t.text + text + map[string]string{"(": ")", "[": "]", "{": "}"}[t.text]
	}
	single := ""
	if len(t.inner) == 1 && t.inner[0].kind == word {
		single = t.inner[0].text
	}
	switch {
	case t.text == "[" && next.kind == word && !next.spaced && isLetters(next.text[:1]) && (len(t.inner) == 0 || k.isWord("map")): // []string, map[string]int
		return word, "[" + single + "]"
	case len(t.inner) == 0 && (k.isWord("interface") || t.text == "(" && !t.spaced):
		_, text := enclose("")
		return word, text
	case t.text == "{":
		if fields := errorFields(t.inner, c.depth+1); fields != "" {
			return enclose(fields)
		}
	case k.isWord("key") && next.isMark("="): // PostgreSQL's Key (email)=(…)
		return enclose(render(mask(t.inner, c.depth+1)))
	case c.namesFault(k, single) && (t.spaced || t.text == "("):
		return enclose(faultName(k, single))
	case k.link == '=' && k.role&(codeKey|textKey) == 0, c.at(-1).isMark("=") && k.kind == none, k.isWord("value", "values", "contains", "in"),
		k.isWord("is") && k.before.isWord("value"), t.text == "[" && k.introducesList():
	default:
		tokens := withoutStatement(t.inner)
		if inner, ok := c.innerError(k, tokens); ok {
			return enclose(inner)
		}
		if t.text == "(" && (t.spaced || c.i == 0) && isRemark(tokens) && k.role&valueKey == 0 {
			if masked := mask(tokens, c.depth+1); !isValues(masked) {
				_, text := enclose(render(masked))
				return word, text
			}
		}
	}
	return value, "#"
}

// isRemark tells (attempt 3 of 5) and (using password: YES) from (Yara Costa) and (red, blue).
func isRemark(tokens []token) bool {
	for i := 0; i+1 < len(tokens); i++ {
		t, next := &tokens[i], &tokens[i+1]
		if t.kind == word && (next.isMark(":") || t.is(grammar|codeKey) && isLower(t.text[0]) && next.kind != mark && tokens[0].is(ordinary)) {
			return true
		}
	}
	return false
}

// withoutStatement drops the statement, with its values, that Laravel adds after "SQL:".
func withoutStatement(tokens []token) []token {
	for i := 0; i+1 < len(tokens); i++ {
		if tokens[i].text == "SQL" && tokens[i+1].isMark(":") {
			return tokens[:i+2]
		}
	}
	return tokens
}
