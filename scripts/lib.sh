# shellcheck shell=sh
# What the scripts in this folder share. They keep to the POSIX shell and tools,
# which macOS has too, and print their progress to standard error.

set -eu

root=$(CDPATH='' cd "$(dirname "$0")/.." && pwd)
module=github.com/millrace-go/millrace
# The folders with a go.mod of their own, whose libraries users do not get.
nested='benchmarks examples/observability internal/e2e'

say() { echo "millrace: $*" >&2; }

die() {
	say "$@"
	exit 1
}

have() { command -v "$1" >/dev/null; }

have go || die "Go is missing: install it from go.dev, in the version that go.mod names or a later one"

# A workspace would mix the modules' versions, or leave some of them out.
export GOWORK=off

# need NAME...: prints where each program is, after installing it if it is missing.
need() { go -C "$root" run ./internal/testtool/need "$@"; }

# within FOLDER PATTERN...: prints what package patterns mean inside one module.
within() {
	folder=$1
	shift
	for pattern; do
		case $pattern in "$module" | "$module"/*) pattern=.${pattern#"$module"} ;; esac
		owner=.
		for other in $nested; do
			case $pattern/ in "./$other"/*) owner=./$other ;; esac
		done
		if [ "$owner" = "$folder" ]; then
			echo ".${pattern#"$folder"}"
		elif [ "${pattern%...}" != "$pattern" ]; then
			case $folder in "${pattern%...}"*) echo ./... ;; esac
		fi
	done
}

# each 'PATTERN...' COMMAND...: runs the command in each module that the patterns
# reach, with that module's share of them at its end. One failure does not stop
# the others.
each() (
	patterns=$1 status=0
	shift
	[ -n "$patterns" ] || die "no packages: set PKG to a pattern such as ./topology"
	for pattern in $patterns; do
		case $pattern in
		. | ./* | "$module" | "$module"/*) ;;
		*) die "$pattern is not a package of this project: write it as ./$pattern" ;;
		esac
	done
	for folder in . $nested; do
		[ "$folder" = . ] || folder=./$folder
		# shellcheck disable=SC2086 # The patterns are words.
		share=$(within "$folder" $patterns)
		# shellcheck disable=SC2086 # So is the share.
		[ -z "$share" ] || (cd "$root/$folder" && "$@" $share) || status=1
	done
	exit $status
)
