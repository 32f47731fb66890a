#!/bin/bash
# power_loss.sh REAL_HOST ext4|xfs: cuts the power of a real file system under a writing host.
set -euo pipefail
host=$(realpath "$1")
# shellcheck source=tests/kernel/disks.sh
. "$(dirname "$0")/../kernel/disks.sh"
work=$(mktemp -d)
writer=
trap '[[ -z $writer ]] || kill -KILL "$writer"' EXIT
cd "$work"
need_disks xfs_io
trap '[[ -z $writer ]] || kill -KILL "$writer"; release_disks; rm -rf "$work"' EXIT
new_file_system fs "$2" 1G
RANDOM=${CBT_TEST_SEED:-1}
echo "replay with: CBT_TEST_SEED=${CBT_TEST_SEED:-1} $0 $*"

# An image outside keeps every write, which is the worst that a cut can do to the store.
for image in fs/disk.img disk.img; do
    truncate -s 16G "$image"
    sync -f fs
    for ((round = 1; round <= 3 * ${CBT_TEST_SCALE:-1}; round++)); do
        arguments=("fs/${image//\//-}.cbt" "$image" runtime $((4 << 20 << round % 3 * 4)) "$round")
        rm -f asked out
        mkdir runtime
        "$host" write "${arguments[@]}" >out &
        writer=$!
        disks_await test -s out
        sleep "0.$(printf %03d $((RANDOM % 100)))"
        shut_down fs
        kill -KILL "$writer" 2>/dev/null || true
        wait "$writer" 2>/dev/null || true
        writer=
        rm -r runtime
        remount fs
        echo "$image, round $round: $("$host" check "${arguments[@]}" || touch failed)"
        [[ ! -e failed ]]
    done
done
