// Package testtool finds the programs that tests need, and installs those that
// are missing. It takes the first of:
//
//  1. what the program's setting names, such as MILLRACE_TEST_RABBITMQ;
//  2. one on PATH, or where a package manager keeps it off PATH;
//  3. conda-forge's, which micromamba installs into the [Cache];
//  4. Debian's, which apt installs for root, or which is unpacked into the cache.
//
// A setting is an absolute path or a version. The path is that of the program, or of a
// folder that has it in itself, in bin or in sbin. A version, such as 4.1, limits
// the other steps to that version.
package testtool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Program says how to recognise a program, and where to get it.
type Program struct {
	title   string   // for the reader
	setting string   // the environment variable
	pinned  string   // a version that overrides it
	files   []string // the names of its executable
	// inspect runs or reads an executable, and refuses one that tests cannot use.
	inspect func(ctx context.Context, path string) (Install, error)

	places []string // patterns for folders that are usually not on PATH

	conda, condaVersion string
	apt, services       []string
	aptPlaces           []string // like places, but conda-forge's comes first
	unpacks             bool     // Debian's package runs from any folder
	brew                string
}

// At returns p in this version, whatever its setting says.
func (p Program) At(version string) Program {
	p.pinned = version
	return p
}

// Install is a program that is ready to run.
type Install struct {
	Path    string
	Version string // empty if it does not say
}

// Sibling returns the path of a program that comes with this one.
func (i Install) Sibling(name string) string { return filepath.Join(filepath.Dir(i.Path), name) }

func (p Program) String() string { return p.title }

// Find returns the program, and says on standard error if it has to install it.
// An error has what was tried, and the fix.
func (p Program) Find(ctx context.Context) (Install, error) {
	s := search{Program: p}
	switch value := cmp.Or(p.pinned, os.Getenv(p.setting)); {
	case value != "" && versionPattern.FindString(value) == value:
		s.version = value
	case value != "" && !filepath.IsAbs(value):
		return Install{}, fmt.Errorf("%s is %q: give a version in digits, or an absolute path, since each test runs in its own folder", p.setting, value)
	case value != "":
		if found, ok := s.first(ctx, append(p.in(value, filepath.Join(value, "bin"), filepath.Join(value, "sbin")), executables(value)...)); ok {
			return found, nil
		}
		return Install{}, fmt.Errorf("%s is %q, which is not the path of a usable %s or of its folder%s", p.setting, value, p.files[0], s.report())
	}

	for _, step := range []func(context.Context) (Install, bool){s.installed, s.fromConda, s.fromDeb, s.fromApt} {
		if found, ok := step(ctx); ok {
			return found, nil
		}
		if err := ctx.Err(); err != nil {
			return Install{}, err
		}
	}
	return Install{}, fmt.Errorf("%s is missing%s\n%s", s.wanted(), s.report(), p.fix())
}

func (p Program) fix() string {
	fix := "Install it"
	if p.brew != "" {
		fix += " (brew install " + p.brew + ")"
	}
	if len(p.apt) > 0 {
		fix += " (sudo apt-get install " + strings.Join(p.apt, " ") + ")"
	}
	fix = strings.Replace(fix, ") (", ", or ", 1) + ", or set " + p.setting + " to its path."
	if _, have := findMicromamba(); !have && p.conda != "" {
		fix += "\nWithout root, put micromamba on PATH (https://mamba.readthedocs.io), and it is installed for you;" +
			" or activate a conda environment that has conda-forge's " + p.conda + "."
	}
	return fix
}

// in returns the program's executables in these folders.
func (p Program) in(folders ...string) (paths []string) {
	for _, folder := range folders {
		for _, file := range p.files {
			paths = append(paths, executables(filepath.Join(folder, file))...)
		}
	}
	return paths
}

// executables returns path in its absolute form, or nothing if it cannot be run.
func executables(path string) []string {
	path, err := filepath.Abs(path)
	if err == nil {
		_, err = exec.LookPath(path)
	}
	if err != nil {
		return nil
	}
	return []string{path}
}

// expand returns the folders that match, with each pattern's highest version first.
func expand(patterns []string) (folders []string) {
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(pattern) // the patterns are constants
		slices.SortFunc(matches, func(a, b string) int { return compareVersions(b, a) })
		folders = append(folders, matches...)
	}
	return folders
}

// search is one attempt to find a program.
type search struct {
	Program
	version string // empty for any
	tried   []string
}

func (s *search) wanted() string { return strings.TrimSpace(s.title + " " + s.version) }

func (s *search) note(format string, args ...any) {
	if line := fmt.Sprintf(format, args...); !slices.Contains(s.tried, line) {
		s.tried = append(s.tried, line)
	}
}

func (s *search) report() string {
	if len(s.tried) == 0 {
		return "."
	}
	return ":\n  - " + strings.Join(s.tried, "\n  - ")
}

func (s *search) first(ctx context.Context, paths []string) (Install, bool) {
	for _, path := range paths {
		found, err := s.inspect(ctx, path)
		if err == nil && !hasVersion(found.Version, s.version) {
			err = errors.New("its version is " + cmp.Or(found.Version, "unknown"))
		}
		if err == nil {
			return found, true
		}
		s.note("%s: %v", path, err)
	}
	return Install{}, false
}

func (s *search) installed(ctx context.Context) (Install, bool) {
	return s.first(ctx, s.in(append(pathFolders(), expand(s.places)...)...))
}

func pathFolders() []string {
	return slices.DeleteFunc(filepath.SplitList(os.Getenv("PATH")), func(folder string) bool { return !filepath.IsAbs(folder) })
}
