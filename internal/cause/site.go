package cause

import (
	"cmp"
	"slices"
	"strings"
)

// siteOf names the first frame of the user's code in a Go panic, or in an exception
// that is a bug as a panic is. Other exceptions have no site: a refused connection
// is one cause, whichever line met it. The frames may be in the error's own text.
func siteOf(text, stack string) string {
	text, stack = text[:min(len(text), maxText)], stack[:min(len(stack), maxText)]
	if stack == "" && !strings.Contains(text, "\n") {
		return ""
	}
	stack = cmp.Or(stack, text)
	if strings.Contains(stack, ".go:") && (stack != text || strings.Contains(text, "goroutine ")) {
		return goSite(stack)
	}
	// Java's last cause is the innermost; .NET's frames start with that.
	if i := strings.LastIndex(stack, "\nCaused by: "); i >= 0 {
		stack = stack[i+1:]
	}
	heading, _, _ := strings.Cut(stack, "\n")
	if text != "" && !slices.ContainsFunc(bugs, func(bug string) bool { return strings.Contains(text, bug) || strings.Contains(heading, bug) }) {
		return ""
	}
	for line := range strings.Lines(stack) {
		if frame := foreignFrame(line); frame != "" && !hasAnyPrefix(frame, libraries) {
			return frame
		}
	}
	return ""
}

var (
	bugs = []string{
		"NullPointer", "NullReference", "ArgumentNull", "Object reference not set", "OutOfBounds", "OutOfRange", "outside the bounds",
		"ClassCast", "InvalidCast", "DivideByZero", "DivisionByZero", "ArithmeticException", "NoSuchElement", "KeyNotFound",
		"Sequence contains", "Nullable object", "StackOverflow", "AssertionError", "TypeError", " on null",
	}
	libraries = []string{
		"java.", "javax.", "jakarta.", "jdk.", "sun.", "kotlin.", "scala.", "org.springframework.", "org.apache.", "org.hibernate.",
		"com.fasterxml.", "com.google.", "System.", "Microsoft.", "Newtonsoft.", "MassTransit.", "NServiceBus.", `Symfony\`, `Doctrine\`,
	}
	frameworks = []string{
		"github.com/ThreeDotsLabs/watermill", "github.com/millrace-go/millrace/middleware", "github.com/millrace-go/millrace/router",
		"github.com/millrace-go/millrace/internal",
	}
)

func hasAnyPrefix(text string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(text, prefix) })
}

// goSite falls back on a dependency's frame, because a handler may live in a module
// of its own.
func goSite(stack string) (site string) {
	if _, own, ok := strings.Cut(stack, "goroutine "); ok {
		stack, _, _ = strings.Cut(own, "\n\ngoroutine ")
	}
	// Above the last call of panic are those who recovered it, or panicked again.
	if i := strings.LastIndex(stack, "\npanic("); i >= 0 {
		stack = stack[i+1:]
	}
	previous := ""
	for line := range strings.Lines(stack) {
		function, file := previous, strings.TrimSpace(line)
		previous = file
		if !strings.Contains(file, ".go:") || function == "" || strings.HasPrefix(function, "created by ") {
			continue
		}
		if i := strings.LastIndexByte(function, '('); i > 0 && function[i-1] != '.' {
			function = function[:i]
		}
		file, _, _ = strings.Cut(file, " +0x")
		switch {
		case isStandard(function):
		case hasAnyPrefix(function, frameworks) && !strings.Contains(file, "_test.go:"):
			if site != "" {
				return site
			}
		case strings.Contains(file, "@v") || strings.Contains(file, "vendor/"):
			site = cmp.Or(site, base(function)+" "+base(file))
		default:
			return base(function) + " " + base(file)
		}
	}
	return site
}

func isStandard(function string) bool {
	top, _, nested := strings.Cut(function, "/")
	if !nested {
		top, _, _ = strings.Cut(top, ".")
	}
	return top == "panic" || classOf(top)&goPackage != 0
}

func base(path string) string { return path[strings.LastIndexAny(path, `/\`)+1:] }

// foreignFrame returns the function in a line of a Java, .NET or PHP stack, and its
// line number if it has one. It is "" for any other line.
func foreignFrame(line string) string {
	line = strings.TrimSpace(line)
	if number, rest, ok := strings.Cut(line, " "); ok && len(number) > 1 && number[0] == '#' && isNumber(number[1:]) {
		_, call, _ := strings.Cut(rest, "): ")
		function, _, _ := strings.Cut(call, "(")
		return function
	}
	call, ok := strings.CutPrefix(line, "at ")
	function, rest, isCall := strings.Cut(call, "(")
	if !ok || !isCall || strings.Contains(strings.TrimSpace(function), " ") || !strings.Contains(function, ".") {
		return ""
	}
	function = withoutNumbers(base(strings.TrimSpace(function)))
	_, number, ok := strings.Cut(rest, ":line ")
	if !ok {
		place, _, _ := strings.Cut(rest, ")")
		_, number, _ = strings.Cut(place, ":")
	}
	if isNumber(number) {
		return function + ":" + number
	}
	return function
}

// withoutFrames drops a stack from an error's text, and keeps its "Caused by" lines.
func withoutFrames(text string) string {
	if !strings.Contains(text, "\n") {
		return text
	}
	var b strings.Builder
	for line := range strings.Lines(text) {
		trimmed := strings.TrimSpace(line)
		if i := strings.Index(line, "goroutine "); i >= 0 && strings.HasSuffix(trimmed, "]:") {
			return b.String() + line[:i]
		}
		omitted := strings.HasPrefix(trimmed, "... ") || strings.HasPrefix(trimmed, "--- End of ") || strings.HasSuffix(trimmed, " {main}")
		if !omitted && foreignFrame(line) == "" {
			b.WriteString(line)
		}
	}
	return b.String()
}
