#!/bin/bash
# Sizes, durations, times and tokens, as people type and paste them.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

test_sizes_are_taken_as_typed_and_as_printed() {
    local size
    new_volume s v 4096
    for size in 2.3G=2469606400 '1.1 KiB=1127' .5M=524288 '1023 B=1023' '512 bytes=512' 4Ki=4096 \
        1,048,576=1048576 $' 3 M\r\n=3145728' $'2\xc2\xa0MiB=2097152' 0.1234567891234K=127; do
        cbtctl resize s v "${size%=*}" 2>/dev/null
        same "${size#*=}" "$(stat -c %s s-v.img)"
    done
    cbtctl resize s v 1300000
    size=$(cbtctl list s | grep -oE '[0-9.]+ MiB')
    same '1.2 MiB' "$size"
    exits 0 'give the size in bytes' cbtctl resize s v "$size"
    same 1300000 "$(stat -c %s s-v.img)"
    cbtctl add s w --storage plain --size="$size"
    same "$size" "$(cbtctl list s | grep '^w' | grep -oE '[0-9.]+ MiB')"
}

test_an_ambiguous_amount_gets_both_readings() {
    exits 2 "'1GiB' .*1073741824.* 1000000000 " cbtctl resize s v 1GB
    exits 2 "'1.5 MiB' .* 1500000 " cbtctl resize s v '1.5 mb'
    exits 2 '1\.5G .* 15G' cbtctl resize s v 1,5G
    exits 2 '1\.500M .* 1500M' cbtctl resize s v 1,500M
    exits 2 '1\.5h .* 15h' cbtctl serve s --timeout 1,5h
    exits 2 'minutes.*30d' cbtctl serve s --timeout 1M
    exits 2 '365d or 366d' cbtctl serve s --timeout '1 year'
    exits 2 'in quotes' cbtctl add s v --size 2 GiB
    local wrong
    for wrong in '' 1:30 -5 '5 5' 1h30 3x; do
        exits 2 'not a duration' cbtctl serve s --timeout "$wrong"
    done
    exits 2 'not a whole number' cbtctl replicate s v --job j --into t --keep 1.5
}

test_durations_take_units() {
    local duration
    new_store s
    for duration in 90=90000 7d=604800000 1h30m=5400000 '1h 30 min=5400000' 1.5H=5400000 \
        '2 weeks=1209600000' 250ms=250 0.25=250 $'30s\r=30000'; do
        same "${duration#*=}" "$(query .stall_timeout_ms pool s --stall-timeout "${duration%=*}")"
    done
}

# prunes <time>: whether the history is all older than that. It works on a copy of the store.
prunes() {
    rm -rf copy
    cp -a s copy
    cbtctl prune-history copy v --before "$1"
    holds_that '.history | length == 0' history copy v
}

test_times_are_taken_as_programs_print_them() {
    local before after zone format
    new_store s
    cbtctl add s v --size 1M --storage plain
    before=$(($(date +%s) - 1))
    cbtctl checkpoint s v a --type no-data
    cbtctl delete s v a
    after=$(($(date +%s) + 1))
    while read -r zone format; do
        export TZ=$zone
        prunes "$(date -d "@$after" "$format")" || fail "$zone $format is read too early"
        ! prunes "$(date -d "@$before" "$format")" || fail "$zone $format is read too late"
    done <<'END'
UTC0 +%a %b %e %H:%M:%S %Z %Y
CET-1CEST,M3.5.0,M10.5.0/3 +%a %b %e %I:%M:%S %p %Z %Y
IST-5:30 +%a %d %b %Y %I:%M:%S %p %Z
<-03>3 +%a %e %b %H:%M:%S %Z %Y
XYZ-13:45 --rfc-email
XYZ+9:30 --iso-8601=ns
XYZ-2 --rfc-3339=seconds
XYZ-2 +%a %b %-d %H:%M:%S %Y %z
CST6CDT +%a %F %T %Z
UTC0 +%Y%m%dT%H%M%SZ
UTC0 +@%s.%N
UTC0 +%s
END
    prunes now
}

test_a_zone_is_the_callers_and_not_the_servers() {
    new_volume s v 1M
    TZ=CST-8 start_server s
    cbtctl checkpoint s v a --type no-data
    cbtctl delete s v a
    export TZ=CST6
    cbtctl prune-history s v --before "$(date -d '1 minute')"
    holds_that '.history | length == 0' history s v
}

test_a_time_that_is_unclear_or_impossible_is_refused() {
    local time
    export TZ=CET-1
    exits 2 '10:00:00Z .*10:00:00\+01:00' cbtctl restore s v --time '2026-01-31 10:00'
    exits 2 '-06:00 or \+08:00' cbtctl restore s v --time 'Sat Jan 31 10:00:00 CST 2026'
    exits 2 'is a Saturday' cbtctl restore s v --time 'Mon Jan 31 10:00:00 UTC 2026'
    exits 2 'unknown zone' cbtctl restore s v --time '2026-01-31 10:00:00 QQQ'
    for time in 2026-01-31T10:00:00{+99:00,-15:00,+01:60,+1} 2026-01-31T24:00:00Z 2026-01-31 \
        '01/02/2026 10:00 UTC' 'Jan 31 10:00:00 UTC' '2026-01-31 13:00 PM UTC' 2026013110 @ ''; do
        exits 2 'with its zone' cbtctl restore s v --time "$time"
    done
}

test_a_pasted_token_or_guid_is_taken() {
    local token pasted
    new_volume s v 4M
    truncate -s 4M w.img
    cbtctl add s w w.img
    cbtctl checkpoint s v a
    cbtctl send s v --to a >stream
    exits 1 'truncated' cbtctl receive s w < <(head -c 3M stream)
    token=$(cbtctl token s w)
    cbtctl send s v --resume "$token" >rest
    for pasted in "$token"$'\n' "$token"$'\r' $'\xef\xbb\xbf'" $token " "${token^^}" \
        "$(fold -w 72 <<<"$token")"; do
        cbtctl send s v --resume "$pasted" | cmp - rest
    done
    exits 1 'damaged' cbtctl send s v --resume "${token%?}"
    cbtctl delete s v a --guid "$(query '.checkpoints[0].guid' list s v)"$'\r\n'
    same '' "$(ids s v)"
}

run_tests
