package testtool

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// NodeModules installs a version of an npm package into the [Cache], and returns
// the value for NODE_PATH.
func NodeModules(ctx context.Context, name, version string) (string, error) {
	npm, err := NPM.Find(ctx)
	if err != nil {
		return "", err
	}
	cache, err := Cache()
	if err != nil {
		return "", err
	}
	folder := filepath.Join(cache, name+"-"+version)
	return filepath.Join(folder, "node_modules"), fill(ctx, folder, func() error {
		say("installing %s %s from npm into %s", name, version, folder)
		cmd := exec.CommandContext(ctx, npm.Path, "install", "--prefix", folder, "--ignore-scripts", "--no-audit", "--no-fund", name+"@"+version)
		_ = ownFolderFirst(cmd)
		if _, err := output(cmd); err != nil {
			return fmt.Errorf("npm install %s@%s: %w", name, version, err)
		}
		return nil
	})
}

// ownFolderFirst lets npm find the node beside it.
func ownFolderFirst(cmd *exec.Cmd) error {
	cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(cmd.Path)+":"+os.Getenv("PATH"))
	return nil
}
