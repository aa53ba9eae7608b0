package cause

import "strings"

// This file finds the values that are plain words, by where they stand.

// isListed: the items in "missing fields: name, zip" and in "a.example, ingress, b.example".
func (c *cursor) isListed(k key) bool {
	return c.standsInList(k) && !isFailureName(c.at(0).text)
}

func (c *cursor) standsInList(k key) bool {
	t, next := c.at(0), c.at(1)
	last := next.kind == none || next.isMark(".;") || next.kind == bracket && next.spaced
	more := next.isMark(",") || next.isWord("and", "or")
	if t.is(grammar) && !last && !next.isMark(",") {
		return false
	}
	if (c.at(-1).isMark(",") || c.at(-1).isWord("and", "or")) && (c.done(2).kind == value || c.done(2).isMark(",") && c.done(3).kind == value) {
		return last || more || !isOrdinary(t.text) && (next.is(grammar) || next.isMark(":") && !hasDigit(c.at(-2).text) && !c.at(-3).isMark(":"))
	}
	if (last || more) && k.introducesList() && c.done(3).kind != value {
		return k.link == ':' || !isOrdinary(t.text) || next.isMark(",") && k.before.is(failure)
	}
	return next.isMark(",") && c.at(3).isMark(",") && c.at(2).kind == word && !isOrdinary(t.text)
}

// introducesList is true of plurals such as "fields", which data follows, and false
// of those that errors follow.
func (k key) introducesList() bool {
	stem := strings.TrimSuffix(k.text, "s")
	return k.kind == word && isPlural(k.text) && (k.role|classOf(stem))&(textKey|codeKey|failure|replied) == 0 && !k.isWord("attempts", "retries", "tries")
}

// isNamed reports whether the word before the cursor introduces a name.
func (c *cursor) isNamed(k key) bool {
	t := c.at(0)
	switch {
	case c.at(-1).isMark("#") && c.at(-1).spaced && !t.spaced: // a chat's #general
		return true
	case c.at(-1).isMark("<") && c.at(-1).spaced && c.at(1).isMark(">"):
		return !isFailureName(t.text)
	case c.at(1).isMark("<") && strings.Contains(c.at(2).text, "@") && c.at(3).isMark(">"): // bob <bob@example.org>
		return !isOrdinary(t.text)
	case k.kind != word || c.at(1).isMark("="):
		return false
	case t.is(grammar):
		return k.role&valueKey != 0 && len(t.text) == 2 && isCapitals(t.text) && !isCapitals(k.text) // country NO
	case k.link == ':':
		return c.isNamedAfterColon(k)
	case k.role&valueKey != 0:
		return c.isNamedAfterNoun(k)
	case k.isWord("enotfound"):
		return true
	case k.isWord("reach", "resolve", "dial") || k.isWord("to") && k.before.isWord("connect", "connecting", "connection"):
		return strings.ContainsAny(t.text, ".-") && t.text == strings.ToLower(t.text) // db-primary
	case k.isWord("to", "from"):
		return strings.Count(t.text, ".") > 1 && t.text == strings.ToLower(t.text) // a host with a rare ending
	case k.isWord("for", "by"): // no quota for acme
		return !k.before.isWord("waiting", "wait", "caused", "validation") && (c.endsPhrase() && isPlain(t.text) || isCapitalised(t.text)) && c.isUnusual()
	}
	return isRejected(k, k.before) && c.endsClause() && c.isUnusual() // unknown flavour mint
}

// isNamedAfterColon: tenant: acme, unknown event type: created, row: F, seat: 12.
func (c *cursor) isNamedAfterColon(k key) bool {
	t := c.at(0)
	last := c.endsClause() && !c.at(1).isMark(":")
	switch {
	case t.isWord("true", "false"), strings.HasSuffix(k.text, "UnknownHostException"):
		return true
	case isFailureName(t.text):
		return false
	case last && (isRejected(k, k.before) || k.before.kind == word && isRejected(k, c.at(-4)) || k.isWord("host", "key", "id")):
		return true
	case c.endsClause() && k.role&(codeKey|textKey|nameKey) == 0 && !k.isWord("type") && c.isAmongPairs():
		return true
	}
	// After "by the broker:" comes what the broker said.
	named := k.role&valueKey != 0 && !k.before.isWord("the", "by", "from") || k.isWord("found", "exists", "exist")
	return named && (last || isCapitalised(t.text) && isCapitalised(c.at(1).text) || strings.Contains(t.text, "-")) && c.isUnusual()
}

// isAmongPairs reports whether a "key: value" comes right before or after this one.
func (c *cursor) isAmongPairs() bool {
	return c.at(1).isMark(",") && c.at(3).isMark(":") || c.at(-3).isMark(",") && c.at(-5).isMark(":")
}

// isNamedAfterNoun: user alice, coupon SUMMER and bucket backups, but not user
// profile or order weight.
func (c *cursor) isNamedAfterNoun(k key) bool {
	t, next := c.at(0), c.at(1)
	switch {
	case isFailureName(t.text):
		return false
	case k.isWord("lookup") && (next.isWord("on") || next.isMark(":") && (c.at(2).isWord("no") || c.at(-3).isWord("tcp", "udp"))):
		return true
	case !k.is(named):
		return c.isUnusual() && (!isLetters(t.text) || !isLower(t.text[0]) || isRejected(k, k.before) && c.endsClause() || k.before.isWord("for", "with", "by") && c.endsPhrase() || k.isWord("id"))
	case !c.endsPhrase():
	// Accounts and buckets are also called billing, support and invoices.
	case k.before.isWord("for", "by", "as", "to", "in", "on", "from"), isRejected(k, k.before) && !t.is(valueKey):
		return len(t.text) < 6 || !strings.HasSuffix(t.text, "ed")
	case k.isWord("bucket", "queue", "topic", "namespace", "database") && (isPlural(t.text) || next.isWord("does")):
		return true
	}
	return c.isUnusual()
}

// isRejected is true of the key in "unknown flavour", whose value is data.
func isRejected(k key, adjective *token) bool {
	return adjective.isWord("unknown", "invalid", "unsupported", "unrecognized", "such") && k.role&(nameKey|codeKey|textKey) == 0
}

func (c *cursor) endsPhrase() bool { return c.endsClause() || c.at(1).is(grammar) }

// isPlace: from Hamburg to Lisbon, but not the peer in "call to Fraud failed" or a type.
func (c *cursor) isPlace(k key) bool {
	if k.link != 0 || !k.isWord("in", "from", "to", "at", "near") || !isCapitalised(c.at(0).text) || !c.isUnusual() {
		return false
	}
	return !c.isNear(-4, -2, func(t *token) bool { return t.is(replied|textKey) && !t.is(failure) || t.is(transfer) })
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
	case isCapitals(t.text):
		return continues && len(t.text) <= 3 && t.class == 0 // Desk Lamp XL, and an initial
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
