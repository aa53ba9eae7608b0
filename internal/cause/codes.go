package cause

import (
	"net/http"
	"strconv"
	"strings"
)

// isCode reports whether the word at the cursor is a status or an error code.
//
// A code that is masked usually costs nothing, because its text differs too, while
// an id that is kept splits a group into thousands. So a number needs evidence.
func (c *cursor) isCode(k key) bool {
	t := c.at(0)
	if !hasDigit(t.text) {
		return false
	}
	return c.isAnnounced(k, t.text) || c.isStatus(k, t.text) || c.isEnhancedStatus() || c.isDriverCode(k) ||
		len(t.text) == 2 && isLower(t.text[0]) && k.isWord("to", "from", "via") && k.link == 0 // a service such as s3
}

// isAnnounced: status 503, code=E42, errno: -111, SQLSTATE 40P01, Error 1062.
func (c *cursor) isAnnounced(k key, w string) bool {
	if k.isWord("with", "of", "is", "was") && k.link == 0 && k.before.is(codeKey) && !k.before.is(textKey) || k.isWord("with") && k.before.isWord("exited") {
		k.token, k.role = k.before, codeKey
	}
	if k.isWord("reason") && len(w) <= 5 && isUpper(w[0]) { // a bank's R01 or AC04
		return true
	}
	if k.role&codeKey == 0 || c.isCounted() && (k.role&textKey != 0 || k.isWord("http", "smtp", "result")) {
		return false
	}
	digits := strings.TrimPrefix(w, "-")
	if k.role&textKey != 0 && k.link == ':' || k.isWord("result") { // anything may follow "error:"
		if k.class == 0 && isFailureName(k.text) { // IndexOutOfBoundsException: 5
			return isStatus(w) && !c.at(1).isWord("is", "must", "not") && (c.at(1).kind != none || !strings.Contains(k.text, "Index"))
		}
		return isNumber(digits) && len(digits) <= 5 && !k.isWord("result") && !c.at(1).is(grammar) || isStatus(w)
	}
	switch {
	case isNumber(digits):
		return len(digits) <= 6 || w[0] == '-' || k.isWord("hresult")
	case strings.Count(w, ".") == 2:
		return isEnhancedStatus(w)
	}
	return len(w) <= 10 && !strings.ContainsAny(w, ".:/@") || len(w) <= 40 && isUpper(w[0]) && w == strings.ToUpper(w) && strings.ContainsAny(w, "_-")
}

// isCounted reports whether the number at the cursor counts something: 503 rows.
func (c *cursor) isCounted() bool {
	next := c.at(1)
	if next.kind != word {
		return next.isMark("%")
	}
	plural := isLower(next.text[0]) && strings.HasSuffix(next.text, "s") && !strings.HasSuffix(next.text, "ss") && !next.is(grammar|codeKey)
	return plural || next.is(unit|currency) || next.isWord("of", "out") || next.text[0] == '/'
}

// isStatus: 404 Not Found, upstream returned 502, send: 550 mailbox unavailable.
func (c *cursor) isStatus(k key, w string) bool {
	if !isStatus(w) {
		return false
	}
	next, previous := c.at(1), c.at(-1)
	if c.hasPhrase(w) && (isUpper(next.text[0]) || next.kind != word || k.link != 0 || k.role&valueKey == 0 && (k.kind == none || k.is(grammar|replied))) ||
		isEnhancedStatus(next.text) || next.isWord("response", "status", "error") && k.role&valueKey == 0 {
		return true
	}
	switch {
	case c.isCounted():
		return false
	case k.isWord("got", "received"):
		return next.isWord("from", "for", "back") || c.mentionsStatus()
	case k.isWord("with", "a", "an"):
		return k.before.is(replied) || k.before.isWord("with")
	case k.isWord("server", "request", "call", "service", "webhook", "gateway", "endpoint", "provider") && k.link == 0: // request 404 may be the 404th
		return false
	case k.is(replied), strings.HasPrefix(previous.text, "HTTP/"), previous.isMark(">") && c.at(-2).isMark("-="):
		return true
	case previous.kind == word && isPath(previous.text), previous.isMark(":") && (isPath(k.text) || k.isWord("it")):
		return true
	}
	return w >= "400" && c.startsReply(k)
}

// startsReply reports whether the number at the cursor starts a clause that a server wrote.
func (c *cursor) startsReply(k key) bool {
	next, previous := c.at(1), c.at(-1)
	switch {
	case previous.kind == none:
		if c.depth > 0 || next.kind == none {
			return c.depth == 0
		}
	case !previous.isMark(":;"), isPlural(k.text):
		return false
	}
	if next.kind != word {
		return next.kind == quote || next.text == "{" || next.isMark("<") || k.role&valueKey == 0 && c.hasRequest()
	}
	complains := c.isNear(1, 4, func(t *token) bool { return t.is(failure) })
	return !next.is(grammar) && (isUpper(next.text[0]) || complains) || c.hasRequest() && !next.isWord("is", "must")
}

// hasPhrase reports whether the status at the cursor is followed by its name.
func (c *cursor) hasPhrase(w string) bool {
	status, _ := strconv.Atoi(w)
	first, _, _ := strings.Cut(http.StatusText(status), " ")
	next := c.at(1)
	if next.kind == bracket && len(next.inner) > 0 {
		next = &next.inner[0]
	} else if next.isMark(":-") && isCapitalised(c.at(2).text) && c.at(-1).kind != word {
		next = c.at(2)
	}
	return first != "" && next.isWord(first)
}

func (c *cursor) mentionsStatus() bool {
	for n := -8; n < 4; n++ {
		if c.at(n).is(codeKey) && !c.at(n).is(textKey) || c.at(n).isWord("response") || c.at(n).text == "200" && c.at(n-1).isWord("want", "expected") {
			return true
		}
	}
	return false
}

// hasRequest reports whether the words just before are about a call to a server.
func (c *cursor) hasRequest() bool {
	return c.isNear(-7, -1, func(t *token) bool {
		return t.is(method) && isCapitals(t.text) || t.is(replied) && !t.is(failure) && !t.isWord("got", "received") || t.isWord("mail", "email", "rcpt")
	})
}

// isEnhancedStatus: the 5.1.1 in 550 5.1.1.
func (c *cursor) isEnhancedStatus() bool {
	w := c.at(0).text
	if len(w) > 4 && w[3] == '-' && isStatus(w[:3]) { // a reply that has more lines
		return isEnhancedStatus(w[4:])
	}
	return isEnhancedStatus(w) && (c.done(1).kind == kept || c.at(-1).isMark(":") && c.at(1).kind == word && c.at(-2).is(replied|textKey))
}

// isDriverCode: Npgsql's "23505: duplicate key", PDO's "SQLSTATE[23000]: … violation: 1062 Duplicate".
func (c *cursor) isDriverCode(k key) bool {
	w := c.at(0).text
	if len(w) == 4 && isNumber(w) && k.link == ':' && c.at(1).kind == word && c.i < 24 {
		for n := -c.i; n < 0; n++ {
			if c.at(n).isWord("sqlstate") {
				return true
			}
		}
	}
	if k.isWord("close") && c.at(-3).isWord("websocket") {
		return true
	}
	return len(w) == 5 && c.at(1).isMark(":") && k.link == ':' && (strings.HasSuffix(k.text, "Exception") || strings.HasSuffix(c.at(-3).text, "Exception"))
}

// isStatus is true of the numbers that HTTP servers, their proxies and mail servers answer with.
func isStatus(w string) bool {
	if len(w) != 3 || !isNumber(w) {
		return false
	}
	n, _ := strconv.Atoi(w)
	return n >= 200 && http.StatusText(n) != "" || n >= 450 && n <= 455 || n == 499 || n >= 520 && n <= 535 || n >= 550 && n <= 556
}

func isEnhancedStatus(w string) bool {
	return len(w) >= 5 && len(w) <= 7 && (w[0] == '4' || w[0] == '5') && w[1] == '.' && isDigit(w[2]) && w[3] == '.' && isNumber(w[4:])
}

// followsPhrase: Bad Gateway (502).
func (c *cursor) followsPhrase(w string) bool {
	status, _ := strconv.Atoi(w)
	phrase := http.StatusText(status)
	return phrase != "" && c.at(-1).isWord(phrase[strings.LastIndexByte(phrase, ' ')+1:], strings.ReplaceAll(phrase, " ", ""))
}
