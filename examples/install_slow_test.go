//go:build slow

package examples_test

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/internal/testtool"
)

const module = "github.com/millrace-go/millrace"

// The ways share a new module cache, which is filled from the usual one and not from the network.
func TestSlowItInstallsOutsideTheCheckout(t *testing.T) {
	node, top := testbroker.Shared(t), t.TempDir()
	// Tidying also needs what the dependencies' own tests import, which download leaves out.
	cache := shell(t, "..", nil, "go mod download && go mod tidy -diff && go env GOMODCACHE")
	downloads := "file://" + strings.TrimSpace(cache) + "/cache/download"
	clone, proxy := filepath.Join(top, "millrace"), filepath.Join(top, "proxy")
	release(t, clone, proxy)
	git, err := testtool.Git.Find(t.Context())
	testrig.Must(t, err)
	withGit := "PATH=" + os.Getenv("PATH") + ":" + filepath.Dir(git.Path)
	shell(t, clone, []string{withGit}, `git init -q && git add . && git -c user.name=test -c user.email=test@example.com -c commit.gpgsign=false commit -qm release && git tag v0.0.1`)

	fetch := "go get " + module + "@latest && go get . && go install " + module + "/cmd/millrace@latest"
	for _, way := range []struct {
		name, script, version string
		env                   []string
	}{
		{"readme", addingInReadme(t), "", nil},
		{"zip", fetch, "v0.0.2", []string{"GOPROXY=file://" + proxy + "," + downloads}},
		{"git", fetch, "v0.0.1", []string{
			withGit, "GOPRIVATE=" + module, "GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1",
			"GIT_CONFIG_KEY_0=url.file://" + clone + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
		}},
	} {
		t.Run(way.name, func(t *testing.T) {
			app := filepath.Join(top, way.name)
			write(t, filepath.Join(app, "main.go"), read(t, "quickstart/main.go"))
			env := append([]string{
				"GOPROXY=" + downloads, "GOSUMDB=off", "GOPRIVATE=", "GONOPROXY=", "GOWORK=off",
				"GOFLAGS=" + os.Getenv("GOFLAGS") + " -modcacherw -buildvcs=false",
				"GOMODCACHE=" + filepath.Join(top, "modules"), "GOBIN=" + app, "AMQP_URL=" + node.URL(),
			}, way.env...)
			shell(t, app, env, "go mod init example.com/app\n"+way.script)
			inOrder(t, shell(t, app, env, "go run ."), `handled {"order_id":1} on attempt 2`)
			inOrder(t, shell(t, app, env, "./millrace --version && ./millrace dlq list millrace-quickstart"), "millrace version "+way.version)
		})
	}
}

// addingInReadme returns the commands that add the module from a clone in ../millrace.
func addingInReadme(t *testing.T) string {
	found := regexp.MustCompile("(?s)```sh\n(go mod edit .*?)```").FindStringSubmatch(read(t, "../README.md"))
	if found == nil {
		t.Fatal("the README does not say how to add the module")
	}
	return found[1]
}

// release copies the working tree to dir, and puts its zip in a module proxy's folder.
func release(t *testing.T, dir, proxy string) {
	var zipped bytes.Buffer
	var nested []string // the other modules, which a zip leaves out
	archive := zip.NewWriter(&zipped)
	testrig.Must(t, fs.WalkDir(os.DirFS(".."), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err == nil && entry.IsDir() && (path == ".git" || path == "bin"):
			return fs.SkipDir
		case err == nil && entry.IsDir() && path != ".":
			if _, err := os.Stat("../" + path + "/go.mod"); err == nil {
				nested = append(nested, path+"/")
			}
			return nil
		case err != nil || !entry.Type().IsRegular() || path == ".git" || path == "millrace":
			return err
		}
		text := read(t, "../"+path)
		write(t, filepath.Join(dir, path), text)
		if slices.ContainsFunc(nested, func(folder string) bool { return strings.HasPrefix(path, folder) }) {
			return nil
		}
		file, err := archive.Create(module + "@v0.0.2/" + path)
		if err == nil {
			_, err = file.Write([]byte(text))
		}
		return err
	}))
	testrig.Must(t, archive.Close())
	for name, text := range map[string]string{
		"list": "v0.0.2\n", "v0.0.2.info": `{"Version":"v0.0.2"}`, "v0.0.2.mod": read(t, "../go.mod"), "v0.0.2.zip": zipped.String(),
	} {
		write(t, filepath.Join(proxy, module, "@v", name), text)
	}
}

func write(t *testing.T, path, text string) {
	testrig.Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	testrig.Must(t, os.WriteFile(path, []byte(text), 0o644))
}

// shell returns the script's standard output.
func shell(t *testing.T, dir string, env []string, script string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(os.Environ(), env...), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", script, err, out, &stderr)
	}
	return string(out)
}
