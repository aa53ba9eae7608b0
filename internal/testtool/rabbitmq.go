package testtool

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const (
	rabbitMQServer = "rabbitmq-server"
	oldestRabbitMQ = "3.10"
)

// inspectRabbitMQ looks past links and conda's wrapper to the real start script.
func inspectRabbitMQ(ctx context.Context, path string) (Install, error) {
	script, err := os.ReadFile(path)
	if err != nil {
		return Install{}, err
	}
	if bytes.Contains(script, []byte("id -u")) {
		return Install{}, errors.New("it is the system's wrapper, which insists on the user rabbitmq and its data")
	}
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return Install{}, err
	}
	if path, err = filepath.EvalSymlinks(filepath.Join(filepath.Dir(path), rabbitMQServer)); err != nil {
		return Install{}, err
	}
	found := Install{Path: path}
	if _, err := os.Stat(found.Sibling("rabbitmq-env")); err != nil {
		return Install{}, errors.New("it is not in RabbitMQ's sbin folder, which has rabbitmq-env")
	}
	if strings.ContainsAny(path, " \t") {
		return Install{}, errors.New("RabbitMQ's scripts fail in a folder with a space in its path: move it, or set MILLRACE_CACHE")
	}

	plugins, _ := os.ReadDir(found.Sibling("../plugins")) // a package may keep them elsewhere
	for _, plugin := range plugins {
		if rest, ok := strings.CutPrefix(plugin.Name(), "rabbit-"); ok {
			found.Version = versionPattern.FindString(rest)
		}
	}
	if found.Version != "" && compareVersions(found.Version, oldestRabbitMQ) < 0 {
		return Install{}, fmt.Errorf("its version is %s, and the oldest that works is %s", found.Version, oldestRabbitMQ)
	}
	_, err = findErl(ctx, found)
	return found, err
}

var erlangInScript = regexp.MustCompile(`/[^\s"':=]*erlang[^\s"':]*/bin`)

// findErl prefers the Erlang that was installed with the server: each release of
// RabbitMQ runs on only two or three of Erlang's.
func findErl(ctx context.Context, server Install) (string, error) {
	var folders []string
	// Homebrew writes it into the scripts.
	for _, name := range []string{rabbitMQServer, "rabbitmq-defaults"} {
		script, _ := os.ReadFile(server.Sibling(name)) // one that is missing names none
		folders = append(folders, erlangInScript.FindAllString(string(script), -1)...)
	}
	// conda and the Linux distributions have lib/erlang beside lib/rabbitmq.
	if lib, _, ok := strings.Cut(server.Path, "/lib/rabbitmq/"); ok {
		folders = append(folders, lib+"/lib/erlang/bin", lib+"/lib64/erlang/bin")
	}
	if own := erls(folders); own != nil {
		return own[0], nil
	}

	// The generic Unix build has none of its own.
	err := errors.New("it has no Erlang of its own, and erl is not on PATH")
	const loads = `halt(case code:ensure_loaded(rabbit) of {module, _} -> 0; _ -> 1 end).`
	for _, erl := range erls(pathFolders()) {
		if _, err = evaluate(ctx, erl, loads, "ERL_LIBS="+server.Sibling("../plugins")); err == nil {
			return erl, nil
		}
		err = fmt.Errorf("%s cannot load it: put an Erlang that is new enough for it on PATH", erl)
	}
	return "", err
}

func erls(folders []string) []string { return Program{files: []string{"erl"}}.in(folders...) }

// evaluate runs an Erlang expression, with none of the user's settings for Erlang.
func evaluate(ctx context.Context, erl, expression string, settings ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, erl, "-noinput", "-boot", "no_dot_erlang", "-eval", expression)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(setting string) bool { return strings.HasPrefix(setting, "ERL_") }), settings...)
	return output(cmd)
}

// Erlang is where the programs of one Erlang release are.
type Erlang struct {
	Bin     string // erl and escript
	Runtime string // epmd and erl_call
}

// ErlangOf returns the Erlang on which an install of [RabbitMQ] runs.
func ErlangOf(ctx context.Context, server Install) (Erlang, error) {
	erl, err := findErl(ctx, server)
	if err != nil {
		return Erlang{}, err
	}
	// Only erl knows its folders, since it may be a version manager's shim.
	out, err := evaluate(ctx, erl, `io:format("~n~s/bin~n~s~n", [code:root_dir(), os:getenv("BINDIR")]), halt().`)
	lines := strings.Split(out, "\n")
	if err == nil && len(lines) < 2 {
		err = fmt.Errorf("it printed %q", out)
	}
	if err != nil {
		return Erlang{}, fmt.Errorf("ask %s for its folders: %w", erl, err)
	}
	return Erlang{Bin: lines[len(lines)-2], Runtime: lines[len(lines)-1]}, nil
}
