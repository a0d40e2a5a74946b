# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Functions that fill a directory with Debian's packages. The host's apt downloads the
# packages, with the host's options but a private state directory. The packages are only
# unpacked, not installed, so no privilege is needed. Source this file in place of
# lib.sh.

# shellcheck source=scripts/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

keyring=${NVGSP_KEYRING:-/usr/share/keyrings/debian-archive-keyring.gpg}
apt=$cache/apt
# A script may change these lists. A package of any architecture but the first is named
# NAME:ARCH.
architectures=(amd64)
components=(main non-free-firmware)
suites=(trixie trixie-backports)

configure_apt() {
	local mirror suite
	mirror=$("$scripts/debian-mirror")
	mkdir -p "$apt"/{lists/partial,archives/partial,empty}
	: >"$apt/status"
	for suite in "${suites[@]}"; do
		echo "deb [signed-by=$keyring] $mirror $suite ${components[*]}"
	done >"$apt/sources.list"
	cat >"$apt/conf" <<-END
		#clear APT::Update;
		#clear APT::Architectures;
		#clear APT::Default-Release;
		#clear Acquire::IndexTargets::deb::DEP-11;
		#clear DPkg;
		APT::Architecture "${architectures[0]}";
		APT::Architectures { $(printf '"%s"; ' "${architectures[@]}")};
		APT::Install-Recommends "false";
		APT::Sandbox::User "$(id -un)";
		${NVGSP_MIRROR:+Acquire::Check-Valid-Until "false";}
		Acquire::Languages "none";
		Acquire::Retries "3";
		Dir::Cache "$apt";
		Dir::Cache::archives "$apt/archives";
		Dir::Etc::Preferences "$apt/status";
		Dir::Etc::PreferencesParts "$apt/empty";
		Dir::Etc::SourceList "$apt/sources.list";
		Dir::Etc::SourceParts "$apt/empty";
		Dir::State "$apt";
		Dir::State::lists "$apt/lists";
		Dir::State::status "$apt/status";
	END
}

# update_apt: downloads the package lists, and locks apt's private state until this
# (sub)shell ends. Call it before any of the functions below that use apt.
update_apt() {
	need apt-get apt
	need dpkg-deb dpkg
	[[ -r $keyring ]] || die "$keyring is missing: install the package debian-archive-keyring"
	lock apt
	configure_apt
	step "Debian's package lists" "$apt/log" apt-get -c "$apt/conf" update --error-on=any
}

# offered PACKAGE: prints the versions of PACKAGE that the mirror has, newest first.
# Needs update_apt.
offered() { apt-cache -c "$apt/conf" madison "$1" | awk '{ print $3 }'; }

# source_of RELEASE: prints the source package of the kernel RELEASE as NAME=VERSION.
# Fails if the mirror no longer has that version. Needs update_apt.
source_of() {
	local version
	version=$(offered "linux-headers-$1:${1##*-}" | sed -n 1p)
	grep -qxF "${version:-none}" <(offered "linux-source-$series") &&
		echo "linux-source-$series=$version"
}

# newest_release ARCHITECTURE: prints the newest Debian kernel of our series whose
# binary, modules, headers and source are all on the mirror. They are not always there
# together: the binary arrives days after the source and headers, and is removed later.
# Needs update_apt.
newest_release() {
	local release
	for release in $(apt-cache -c "$apt/conf" pkgnames linux- |
		sed -nE "s/^linux-(binary|headers|modules)-(${series}(\.[0-9]+)?\+deb13-$1)$/\2/p" |
		sort -rV | uniq -c | awk '$1 == 3 { print $2 }'); do
		source_of "$release" >/dev/null && echo "$release" && return
	done
	die "trixie-backports no longer has Linux $series with its source and headers. Set" \
		"NVGSP_MIRROR to a day of Debian's snapshot archive that has, such as" \
		"SNAPSHOT-SERVER/archive/debian/20261221T000000Z"
}

extract_archives() {
	local root=$1 deb
	for deb in "$apt"/archives/*.deb; do
		# shellcheck disable=SC2016 # dpkg-deb expands these
		dpkg-deb --show --showformat '${Package} ${Version}\n' "$deb"
	done >>"$root/versions"
	printf '%s\0' "$apt"/archives/*.deb |
		xargs -0 -t -P "$(nproc)" -I {} dpkg-deb --extract {} "$root"
}

# unpack_packages ROOT TITLE PACKAGE...: empties the directory ROOT, and unpacks the
# packages and their dependencies into it. The file ROOT/versions lists what was
# unpacked. TITLE is for the progress line. Needs update_apt.
unpack_packages() {
	local root=$1 title=$2
	shift 2
	find "$root" -mindepth 1 -delete
	rm -f "$apt"/archives/*.deb
	step "downloading $title" "$apt/log" apt-get -c "$apt/conf" install --download-only --yes "$@"
	step "unpacking them" "$apt/log" extract_archives "$root"
	rm -f "$apt"/archives/*.deb
}

# extend_root ROOT BASE TITLE PACKAGE... -- BARE...: makes the directory ROOT a
# hard-linked copy of BASE, and unpacks more packages into it. Each PACKAGE comes with
# the dependencies that BASE lacks, and each BARE package comes without dependencies.
# Needs update_apt.
extend_root() {
	local root=$1 base=$2 title=$3 wanted=() lacking
	shift 3
	while [[ $1 != -- ]]; do wanted+=("$1") && shift; done
	shift
	mapfile -t lacking < <(apt-get -c "$apt/conf" install --simulate "${wanted[@]}" |
		sed -nE 's/^Inst ([^ ]+) \(([^ ]+) .*/\1 \2/p' | grep -vxFf "$base/versions" | tr ' ' =)
	((${#lacking[@]})) || die "apt cannot install ${wanted[*]}"

	find "$root" -mindepth 1 -delete
	cp -al "$base"/{bin,etc,lib,lib64,sbin,usr} "$root"
	cp "$base/versions" "$root"
	mkdir "$root"/{cache,dev,proc,tmp}
	rm -f "$apt"/archives/*.deb
	step "downloading $title" "$apt/log" \
		env -C "$apt/archives" apt-get -c "$apt/conf" download "${lacking[@]}" "$@"
	# Unpacking replaces an existing file instead of writing into it, so the
	# hard-linked files of BASE do not change.
	step "unpacking them" "$apt/log" extract_archives "$root"
	rm -f "$apt"/archives/*.deb
}

# debian_root ROOT TITLE PACKAGE...: runs update_apt and then unpack_packages.
debian_root() (
	update_apt
	unpack_packages "$@"
)
