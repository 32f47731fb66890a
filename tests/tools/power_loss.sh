#!/bin/bash
# The limit on what a power loss adds: 'set', and what 'status' shows of it.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

limits() {
    query '.volumes[0] | [.power_loss_limit, .power_loss_allowance]' status s
}

new_large_volume() {
    new_store s
    truncate -s 1T v.img
    cbtctl add s v v.img --empty
}

test_a_limit_is_set_and_lifted_on_an_idle_store_and_a_served_one() {
    local auto
    new_large_volume
    auto=$(limits)
    same '[null,10]' "$(jq -c '.[1] |= (. / 1073741824 | floor)' <<<"$auto")"
    cbtctl set s v --power-loss-limit 256M
    start_server s
    same '[268435456,268435456]' "$(limits)"
    cbtctl status s | grep -qE '^v .* 256 MiB +256 MiB +no +0$'
    cbtctl set s v --power-loss-limit=1GiB
    kill_now "$server"
    same '[1073741824,1073741824]' "$(limits)"
    cbtctl set s v --power-loss-limit auto
    same "$auto" "$(limits)"
}

test_what_cannot_work_is_refused_with_the_least_that_does() {
    local size
    new_large_volume
    exits 2 'power-loss-limit is needed' cbtctl set s v
    exits 2 'SIZE.auto' cbtctl set s v --power-loss-limit none
    exits 1 "no volume 'w'" cbtctl set s w --power-loss-limit 1G
    for size in 0 4K; do
        exits 1 'too small.*the least is' cbtctl set s v --power-loss-limit "$size"
    done
    cbtctl set s v --power-loss-limit "$(sed -n 's/.*least is \(.*\) (.*/\1/p' err)"
}

test_a_limit_that_is_set_under_load_bounds_the_next_backup() {
    local shown written
    new_large_volume
    start_server s
    cbtctl checkpoint s v a --type no-data
    start_load v --bsrange=4k-4k --rate_iops=1000
    await holds_that '.volumes[0].power_loss_bytes > 67108864' status s
    cbtctl set s v --power-loss-limit 32M
    shown=$(query '.volumes[0].power_loss_bytes' status s)
    ((shown <= 33554432))
    holds_that '.volumes[0] | .intent_waits > 0 and (.power_loss_widened | not)' status s
    kill_now "$server"
    kill_now "$load" || true
    rm ./*cbt* # the live maps
    cbtctl status s --json >report
    same power-loss "$(jq -r .recovery report)"
    written=$(($(stat -c %b v.img) * 512))
    (($(jq '.volumes[0].next_backup_bytes' report) <= written + 33554432 + 1048576))
}

run_tests
