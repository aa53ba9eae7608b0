package testtool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

func (s *search) fromApt(ctx context.Context) (found Install, ok bool) {
	look := func() bool {
		found, ok = s.first(ctx, s.in(slices.Concat(expand(s.aptPlaces), pathFolders(), expand(s.places))...))
		return ok
	}
	if look() || len(s.apt) == 0 {
		return found, ok
	}
	if _, err := exec.LookPath("apt-get"); err != nil {
		return found, false
	}
	if os.Geteuid() != 0 {
		s.note("apt needs root")
		return found, false
	}
	err := locked(ctx, func() error {
		if look() {
			return nil
		}
		return s.aptInstall(ctx)
	})
	if err != nil {
		s.note("apt: %v", err)
	}
	look()
	return found, ok
}

// withoutServices is a script that runs its arguments. Debian starts a service as
// it installs it, unless policy-rc.d forbids that. The shell removes the file
// even if this process dies.
const withoutServices = `
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
	trap 'rm -f $policy' EXIT
	trap 'exit 1' HUP INT PIPE TERM
	printf '#!/bin/sh\nexit 101\n' >$policy
	chmod +x $policy
fi
"$@"`

var candidatePattern = regexp.MustCompile(`Candidate: (?:\d+:)?([\d.]+)`)

func (s *search) aptInstall(ctx context.Context) error {
	run := func(ctx context.Context, argv ...string) (string, error) {
		cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
		cmd.Env = append(os.Environ(), "DEBIAN_FRONTEND=noninteractive", "LC_ALL=C", "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
		return output(cmd)
	}
	// One source that is out of date must not stop what the others can give.
	_, stale := run(ctx, "apt-get", "update")
	policy, err := run(ctx, "apt-cache", "policy", s.apt[0])
	offer := candidatePattern.FindStringSubmatch(policy)
	switch {
	case offer == nil:
		return errors.Join(fmt.Errorf("it has no %s", s.apt[0]), stale, err)
	case !hasVersion(offer[1], s.version):
		return fmt.Errorf("its version is %s", offer[1])
	}

	// Tests start private servers, so the services that come with this stay off.
	services := slices.DeleteFunc(slices.Clone(s.services), func(unit string) bool {
		_, err := run(ctx, "systemctl", "cat", unit)
		return err == nil
	})
	say("installing %s (apt-get install %s)", s.title, strings.Join(s.apt, " "))
	ctx = context.WithoutCancel(ctx) // a dpkg that is killed leaves the system to be repaired
	install := []string{"sh", "-ec", withoutServices, "sh", "apt-get", "install", "--yes", "--no-install-recommends", "-o", "DPkg::Lock::Timeout=300"}
	if _, err := run(ctx, append(install, s.apt...)...); err != nil {
		return err
	}
	if _, noSystemd := os.Stat("/run/systemd/system"); noSystemd == nil && len(services) > 0 {
		_, err = run(ctx, append([]string{"systemctl", "disable", "--now"}, services...)...)
	}
	return err
}
