# shellcheck shell=bash
# What the scripts in this folder share. They print progress to standard error,
# and nothing when there is nothing to do.

set -euo pipefail

# Slow things are kept outside the checkout, so that every clone shares them.
# internal/testbroker finds the folder by the same rule.
cache=${MILLRACE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/millrace}

say() { echo "millrace: $*" >&2; }

die() {
	say "$@"
	exit 1
}

have() { command -v "$1" >/dev/null; }

is_root() { [ "$(id -u)" = 0 ]; }

# locked NAME COMMAND...: runs the command, after any other that holds NAME.
locked() (
	mkdir -p "$cache"
	exec 9>"$cache/$1.lock"
	if have flock; then flock 9; fi
	# A daemon that the command starts must not inherit the lock.
	("${@:2}") 9>&-
)

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
	local output
	output=$("$@" 2>&1) && return
	tail -n 40 <<<"$output" >&2
	die "this failed: $*"
}

# apt_install WHAT PACKAGE...: installs Debian packages, or says how to. WHAT
# names them for the reader.
apt_install() {
	local what=$1
	shift
	have apt-get || die "$what is missing, and there is no apt-get here: install your system's equivalent of Debian's $*"
	is_root || die "$what is missing, and installing it needs root: run sudo $0"
	say "installing $what (apt-get install $*)"
	locked apt apt_install_without_services "$@"
}

apt_install_without_services() {
	# Debian starts a service as it installs it, unless this file forbids that.
	local policy=/usr/sbin/policy-rc.d
	if [ ! -e $policy ]; then
		trap 'rm -f /usr/sbin/policy-rc.d' EXIT
		printf '#!/bin/sh\nexit 101\n' >$policy
		chmod +x $policy
	fi
	quietly apt-get update
	DEBIAN_FRONTEND=noninteractive quietly apt-get install --yes --no-install-recommends -o DPkg::Lock::Timeout=300 "$@"
}

# disable_services UNIT...: keeps newly installed services from starting at boot.
disable_services() {
	if [ -d /run/systemd/system ]; then
		quietly systemctl disable --now "$@"
	fi
}
