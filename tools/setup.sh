# shellcheck shell=bash
# What tools/quickstart and tests/run share: packages, privileges and builds. Source it.

source_root=$(cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)

# shellcheck disable=SC2034  # For those who source this file.
build_packages=(
    gcc libc6-dev meson ninja-build pkgconf fuse3
    libevent-dev libfuse3-dev libglib2.0-dev libjansson-dev liblmdb-dev libmsgpack-dev
    libssl-dev libxxhash-dev
)

say() {
    printf '==> %s\n' "$*"
}

# die CAUSE HINT
die() {
    printf '%s: %s; hint: %s\n' "${0##*/}" "$1" "$2" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo -- "$@"
    else
        die "this step needs root, and there is no sudo" "as root, run: $*"
    fi
}

# Shows a command's output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) && return
    printf '%s\n' "$output" >&2
    return 1
}

# Needs neither root nor a network when nothing is missing.
install_packages() {
    if ! command -v apt-get >/dev/null; then
        say "This is not Debian. Assuming that it has the equivalents of: $*"
        return
    fi

    local package missing=()
    for package; do
        dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null |
            grep -x installed >/dev/null || missing+=("$package")
    done
    ((${#missing[@]})) || return 0

    say "Installing ${missing[*]}"
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    # One broken source fails the update, though the others may be enough.
    as_root "${apt[@]}" update || true
    quietly as_root "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" ||
        die "apt-get could not install the packages" "see its messages above"
}

# fusermount3 unmounts nothing for an ordinary user without it.
prepare_mount_table() {
    [[ ! -e /etc/mtab ]] || return 0
    say "Making the standard link /etc/mtab, which is missing here"
    as_root ln -sf ../proc/self/mounts /etc/mtab
}

# configure DIRECTORY MESON_OPTION...
configure() {
    local directory=$1
    shift
    [[ -f $directory/build.ninja ]] || quietly meson setup "$directory" "$source_root" "$@"
}

# Builds the programs alone, optimised.
build_programs() {
    configure "$1" -Doptimization=2 -Ddebug=false || return
    if [[ -t 1 ]]; then
        ninja -C "$1" programs
    else
        quietly ninja -C "$1" programs
    fi
}
