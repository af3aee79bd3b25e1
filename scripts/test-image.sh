#!/bin/bash
# Runs the images' install script in a new Debian root, with no container engine, and then lfibids
# there as Singularity would: another user, read-only, with no HOME, environment or network.
# Needs root and debootstrap. The root borrows this machine's package settings.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"

mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' 'Origin: Debian' | head -n 1)
debootstrap --variant=minbase bookworm "$root" ${mirror:+"$mirror"} >/dev/null
mkdir -p "$root/src" "$root/data" "$root/out"
git ls-files -z | xargs -0 cp --parents -t "$root/src"
cp /etc/resolv.conf /etc/hosts "$root/etc/"
if [ -d /usr/local/share/ca-certificates ]; then cp -rL --parents /usr/local/share/ca-certificates "$root"; fi
if [ -d "${PIP_FIND_LINKS:-}" ]; then cp -rL --parents "$PIP_FIND_LINKS" "$root"; fi
chown nobody "$root/out"

inside() { # inside MOUNT_OPTION UNSHARE_OPTION USER COMMAND...
    unshare --mount "$2" sh -ec '
        root=$1 mode=$2 user=$3; shift 3
        mount --bind "$root" "$root"
        mount --bind "$root/out" "$root/out"
        mount -t tmpfs tmpfs "$root/tmp"
        mount -t proc proc "$root/proc"
        mount -t tmpfs tmpfs "$root/dev/shm"
        mount -o "remount,bind,$mode" "$root"
        exec chroot --userspec="$user" "$root" "$@"' sh "$root" "$1" "${@:3}"
}
inside rw --uts root env PATH=/usr/sbin:/usr/bin /src/scripts/install-image.sh
inside rw --net root /opt/lfibids/bin/lfibids-phantom /data/bids --subjects 2

mapfile -t environment < <(sed -n 's/^    export //p' Singularity | sed 's|\$PATH|/usr/bin|')
job() { inside ro --net 65534:65534 env -i HOME=/nonexistent "${environment[@]}" "$@"; }
job env NUMBA_DEBUG_CACHE=1 lfibids /data/bids /out/shipped participant >"$root/out/numba.log"
test -s "$root/out/shipped/sub-02.html"
if grep 'data saved' "$root/out/numba.log"; then
    echo "The job compiled code that the image should have held." >&2
    exit 1
fi
job lfibids /data/bids /out/new participant --participant-label 01 --shells 3000 --training-effort 0.02
ls "$root"/out/new/networks/*.npz
echo "The image's install works."
