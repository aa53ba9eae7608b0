package testtool

import (
	"context"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// answerTimeout bounds a program that is only asked about itself.
const answerTimeout = time.Minute

var versionPattern = regexp.MustCompile(`\d+(\.\d+)*`)

// hasVersion reports whether version is want, or a release of it. Any is one of "".
func hasVersion(version, want string) bool {
	return want == "" || strings.HasPrefix(version+".", want+".")
}

// compareVersions orders two texts by the first version in each.
func compareVersions(a, b string) int {
	numbers := func(text string) (all []int) {
		for part := range strings.SplitSeq(versionPattern.FindString(text), ".") {
			n, _ := strconv.Atoi(part) // without a version it comes first
			all = append(all, n)
		}
		return all
	}
	return slices.Compare(numbers(a), numbers(b))
}

// asking inspects a program by running it with an argument that prints its version.
func asking(argument string, prepare ...func(*exec.Cmd) error) func(context.Context, string) (Install, error) {
	return func(ctx context.Context, path string) (Install, error) {
		ctx, cancel := context.WithTimeout(ctx, answerTimeout)
		defer cancel()
		cmd := exec.CommandContext(ctx, path, argument)
		for _, change := range prepare {
			if err := change(cmd); err != nil {
				return Install{}, err
			}
		}
		out, err := output(cmd)
		last := out[strings.LastIndex(out, "\n")+1:] // warnings come first
		return Install{Path: path, Version: versionPattern.FindString(last)}, err
	}
}

// running inspects a program as asking does, but takes no version from it.
func running(argument string) func(context.Context, string) (Install, error) {
	return func(ctx context.Context, path string) (Install, error) {
		_, err := asking(argument)(ctx, path)
		return Install{Path: path}, err
	}
}

// IsAtLeast reports whether version is oldest or a later one.
func IsAtLeast(version, oldest string) bool { return compareVersions(version, oldest) >= 0 }
