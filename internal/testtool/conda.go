package testtool

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"path/filepath"
)

func (s *search) fromConda(ctx context.Context) (Install, bool) {
	if s.conda == "" {
		return Install{}, false
	}
	cache, err := Cache()
	if err != nil {
		s.note("%v", err)
		return Install{}, false
	}
	version := cmp.Or(s.version, s.condaVersion)
	if hasVersion(s.condaVersion, version) {
		version = s.condaVersion // one copy serves both ways of asking
	}
	prefix := filepath.Join(cache, s.conda+"-"+version)

	micromamba, ok := findMicromamba()
	if !ok && !isFinished(prefix) {
		s.note("micromamba is not on PATH")
		return Install{}, false
	}
	err = fill(ctx, prefix, func() error {
		say("installing %s %s from conda-forge into %s", s.title, version, prefix)
		_, err := output(exec.CommandContext(ctx, micromamba, "create", "--yes", "--prefix", prefix,
			"--override-channels", "--channel", "conda-forge", s.conda+"="+version))
		return err
	})
	if err != nil {
		if ctx.Err() == nil {
			say("%s %s could not be installed from conda-forge", s.title, version)
		}
		s.note("conda-forge: %v", err)
		return Install{}, false
	}
	return s.first(ctx, s.in(filepath.Join(prefix, "bin")))
}

// findMicromamba also knows MAMBA_EXE: micromamba's own set-up defines a shell
// function and that variable, and may leave PATH alone.
func findMicromamba() (path string, ok bool) {
	for _, name := range []string{"micromamba", os.Getenv("MAMBA_EXE")} {
		if path, err := exec.LookPath(name); err == nil {
			return path, true
		}
	}
	return "", false
}
