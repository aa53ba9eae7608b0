package testtool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// PostgresOwner returns the account that runs PostgreSQL: nobody for root, which
// PostgreSQL refuses to be, and otherwise nil for this process's own.
func PostgresOwner() (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	account, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, errUID := strconv.Atoi(account.Uid)
	gid, errGID := strconv.Atoi(account.Gid)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, errors.Join(errUID, errGID)
}

func inspectPostgres(ctx context.Context, path string) (Install, error) {
	// The other programs are beside the file itself, and may have no link on PATH.
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return Install{}, err
	}
	found, err := asking("--version", func(cmd *exec.Cmd) error {
		owner, err := PostgresOwner()
		cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: owner}
		return err
	})(ctx, path)
	if errors.Is(err, os.ErrPermission) && os.Geteuid() == 0 {
		return Install{}, fmt.Errorf("PostgreSQL refuses root, and the user nobody cannot reach this one: %w", err)
	} else if err != nil {
		return Install{}, err
	}
	for _, name := range []string{"initdb", "createdb", "pg_isready"} {
		if executables(found.Sibling(name)) == nil {
			return Install{}, fmt.Errorf("%s is not beside it", name)
		}
	}
	return found, nil
}

// inspectPgBouncer reads the first line, since the others have the versions of its libraries.
func inspectPgBouncer(ctx context.Context, path string) (Install, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	out, err := output(exec.CommandContext(ctx, path, "--version"))
	return Install{Path: path, Version: versionPattern.FindString(out)}, err
}
