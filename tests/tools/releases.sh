#!/bin/bash
# Today's cbtctl with a server of release 1.0, and the reverse. CBT_RELEASE_BUILD names a build of
# that release; by default it is made from the git history, and kept in the build folder.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

release=d0f76c2
old=${CBT_RELEASE_BUILD:-$build/release-1.0/build}
if [[ ! -x $old/examples/cbtctl/cbtctl ]]; then
    if ! git -C "$sources" cat-file -e "$release^{commit}" 2>/dev/null; then
        echo 'skipped: the git history does not have release 1.0'
        exit 77
    fi
    mkdir -p "$old"
    git -C "$sources" archive "$release" | tar -x -C "$old/.."
    cmake -G Ninja -S "$old/.." -B "$old" -DCMAKE_BUILD_TYPE=None >/dev/null
    ninja -j 2 -C "$old" nbdkit-cbt-plugin cbtctl >/dev/null
fi
old_tools=$old/examples/cbtctl

# a_night <cbtctl of the receiver>: on the served store s, with whichever cbtctl is first in PATH.
a_night() {
    cbtctl checkpoint s v a
    io v 'write 64k 4k'
    cbtctl move s v /vm
    cbtctl checkpoint s /vm b
    same 65536+4096 "$(changes s v --from a --to b)"
    same '[true,"ok","b"]' "$(query '[.served, .volumes[0].state, .volumes[0].since]' status s)"
    cbtctl send s v --to b >stream
    truncate -s 1M copy.img
    cbtctl add s copy copy.img
    cbtctl receive s copy <stream
    equal copy s-v.img
    "$1" init t --runtime-dir .
    cbtctl replicate s v --job j --via "$1 serve t" --verify
    cmp t/images/* s-v.img
    cbtctl resize s v 2M
    cbtctl verify s
    exits 1 "no volume 'w'" cbtctl list s w
}

test_todays_cbtctl_works_with_an_old_server() {
    PATH=$old_tools:$PATH new_volume s v 1M
    plugin=$old/examples/nbdkit/nbdkit-cbt-plugin.so start_server s
    a_night "$old_tools/cbtctl"
    cbtctl resize s v '2.5 MiB'
    exits 1 'does not know this command: restart it' cbtctl set s v --power-loss-limit 1G
    exits 1 'has a server already' cbtctl listen s
    stop_server
    start_server s
    cbtctl set s v --power-loss-limit 1G
}

test_an_old_cbtctl_works_with_todays_server() {
    PATH=$old_tools:$PATH new_volume s v 1M
    start_server s
    PATH=$old_tools:$PATH a_night "$tools/cbtctl/cbtctl"
}

test_an_old_cbtctl_works_with_an_agent() {
    new_store s
    head -c 1M /dev/urandom >disk.img
    coproc "$build/examples/daemon/daemon" s disk.img
    echo '0 first' >&"${COPROC[1]}"
    read -r _ <&"${COPROC[0]}"
    PATH=$old_tools:$PATH
    cbtctl checkpoint s disk a
    echo '8192 second' >&"${COPROC[1]}"
    read -r _ <&"${COPROC[0]}"
    same 8192+4096 "$(changes s disk --from a)"
    exits 1 'does not allow' cbtctl rollback s disk a
}

run_tests
