# shellcheck shell=bash
# Installing and building, for the scripts that people run. Source it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck disable=SC2034 # for the scripts that source this one
builds=${CBT_BUILD_DIR:-$root/build}
# Debian keeps mke2fs and losetup out of a user's PATH.
PATH=$PATH:/usr/sbin:/sbin

die() {
    echo "$0: $*" >&2
    exit 1
}

# usage_error <arguments>
usage_error() {
    echo "usage: $0 $*" >&2
    exit 2
}

# quietly <command>...: shows its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) && return
    printf '%s\n' "$output" >&2
    return 1
}

# install_packages <list>...: the library's own, and those in each list file that exists.
install_packages() {
    local list package wanted=() missing=() sudo=()
    for list in "$root/scripts/packages" "$@"; do
        if [[ -f $list ]]; then
            mapfile -t -O "${#wanted[@]}" wanted < <(grep -v -e '^#' -e '^$' "$list")
        fi
    done
    mapfile -t wanted < <(printf '%s\n' "${wanted[@]}" | sort -u)
    if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian. Install its equivalents of: ${wanted[*]}"
        return
    fi
    for package in "${wanted[@]}"; do
        if [[ $(dpkg-query -W -f '${db:Status-Abbrev}' "$package" 2>/dev/null) != ?i* ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0

    echo "Installing what is missing: ${missing[*]}"
    if ((EUID)); then
        command -v sudo >/dev/null || die "there is no sudo; as root: apt-get install ${missing[*]}"
        sudo=(sudo)
    fi
    quietly "${sudo[@]}" apt-get update || echo "Trying with the package lists at hand."
    quietly "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends "${missing[@]}" ||
        die "could not install: ${missing[*]}"
}

# configure <folder> <cmake option>...
configure() {
    quietly cmake -G Ninja -S "$root" -B "$@" || die "could not configure $1"
}

# build <folder> [<target>...]
build() {
    echo "Building in $1"
    quietly ninja -j "$(nproc)" -C "$@" || die "the build failed"
}

# run_tests <folder> <ctest option>...: one more than there are cores, as some mostly wait.
run_tests() {
    ctest --output-on-failure --no-tests=error -j $(($(nproc) + 1)) --test-dir "$@"
}
