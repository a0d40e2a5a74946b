# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Functions that the set-up scripts share, for the cache, its locks and progress lines.
# A cache entry is a directory in the cache. A script that creates one prints the
# entry's path on stdout, and nothing else.

set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C

scripts=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
# shellcheck disable=SC2034 # for the scripts that source this file
top=$(dirname "$scripts")
cache=$(realpath -m "${NVGSP_CACHE:-${XDG_CACHE_HOME:-${HOME:-/var}/.cache}/nvgsp}")
# shellcheck disable=SC2034
series=7.3

say() { printf '  %-7s %s\n' "$1" "$2" >&2; }

die() {
	echo "nvgsp: $*" >&2
	exit 1
}

# need COMMAND PACKAGE: fails if COMMAND is missing, and says to install PACKAGE.
need() { command -v "$1" >/dev/null || die "$1 is missing: install the package $2"; }

# digest: prints a short hash of stdin, for use in the name of a cache entry.
digest() { sha256sum | cut -c1-12; }

# entries FILE: prints the lines of FILE that are neither comments nor blank.
entries() { sed -E '/^[[:space:]]*(#|$)/d' "$1"; }

# versions ROOT PACKAGE...: prints "name version" for each PACKAGE unpacked in ROOT.
versions() {
	local root=$1 package
	shift
	for package; do grep "^$package " "$root/versions"; done
}

# lock NAME: holds a lock on a cache entry until the (sub)shell ends.
lock() {
	need flock util-linux
	mkdir -p "$cache"
	exec 9>"$cache/$1.lock"
	flock -n 9 && return
	say WAIT "for another build of $1"
	flock 9
}

# cached NAME FUNCTION: prints the path of the cache entry NAME. If the entry is not yet
# complete, it first calls FUNCTION to fill the entry's directory. FUNCTION must cope
# with the files that an interrupted run left there.
cached() {
	local dir=$cache/$1
	[[ -e $dir/.complete ]] || (
		lock "$1"
		[[ ! -e $dir/.complete ]] || exit 0
		mkdir -p "$dir"
		"$2" "$dir" >&2
		touch "$dir/.complete"
	)
	echo "$dir"
}

# step TITLE LOG COMMAND...: runs a long command, and saves its output in LOG. It prints
# the latest line of output every 20 seconds, and the end of LOG if the command fails.
step() {
	local title=$1 log=$2 status=0
	shift 2
	say SETUP "$title"
	"$@" 2>&1 | progress "$log" || status=$?
	((status == 0)) && return
	tail -n 30 "$log" >&2
	die "failed: $title (the whole log is $log)"
}

# python_environment DIRECTORY TITLE ARGUMENT...: makes a virtual environment,
# and runs "pip install" in it with these arguments.
python_environment() {
	local dir=$1 title=$2
	shift 2
	need python3 python3-venv
	python3 -m venv --clear "$dir" >/dev/null ||
		die "Python's venv is missing: install the package python3-venv"
	step "$title" "$dir.log" "$dir/bin/python" -m pip install "$@"
}

progress() {
	local line start=$SECONDS shown=$SECONDS
	while IFS= read -r line || [[ $line ]]; do
		printf '%s\n' "$line"
		((SECONDS - shown >= 20)) || continue
		shown=$SECONDS
		say '' "[$((shown - start)) s] ${line:0:90}"
	done >"$1"
}
