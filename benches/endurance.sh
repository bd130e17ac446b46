#!/usr/bin/env bash
# Puts celwall under strain. The trials are listed at the end of this file.
# Usage: benches/endurance.sh [TRIAL]...
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"
# shellcheck source=benches/endurance_bodies.sh
source benches/endurance_bodies.sh
# shellcheck source=benches/endurance_events.sh
source benches/endurance_events.sh
# shellcheck source=benches/endurance_fairness.sh
source benches/endurance_fairness.sh
# shellcheck source=benches/endurance_lists.sh
source benches/endurance_lists.sh

status() {
    curl -so /dev/null -m 5 -w '%{http_code}' "$@"
}

metric() {
    curl -s "$admin/metrics" | awk -v name="$1" 'index($0, name) == 1 { sum += $NF } END { printf "%d", sum }'
}

has_reached() {
    [ "$(metric "$1")" -ge "$2" ]
}

# Runs wrk in the background until stop_load, or for at most 15 minutes.
start_load() {
    wrk -t1 -d15m "$@" >"$work/report" &
    load_pid=$!
    started+=("$load_pid")
}

stop_load() {
    kill -INT "$load_pid"
    wait "$load_pid"
    grep 'requests in' "$work/report"
}

reloads() {
    write_rules() {
        echo "rules:"
        echo "- {name: Once, source: \"request.limit_rate(url='^/once', interval=3600, requests=1, scope='ip')\", action: block}"
        seq 200 | sed "s|.*|- {name: R&, source: \"request.uri.matches('^/$1/&[a-z]+')\", action: block}|"
    }
    write_rules 0 >"$work/reloads.yaml"
    start_celwall "$work/reloads.yaml" --origin "$origin"
    [ "$(status "$proxy/once")" = 200 ] || fail "the first request was refused"
    start_load -c64 "$proxy/"
    for round in $(seq 100); do
        write_rules "$round" >"$work/reloads.yaml"
        kill -HUP "$celwall_pid"
        await has_reached 'celwall_reloads_total{result="ok"}' "$round"
        [ $((round % 20)) != 0 ] || echo "After $round reloads: $(memory VmRSS) MiB"
    done
    stop_load
    expect_no_errors "$work/report"
    [ "$(status "$proxy/once") $(status "$proxy/100/7a")" = "403 403" ] || fail "a counter or an edit was lost"
}

addresses() {
    cat >"$work/addresses.yaml" <<'YAML'
client_ip: {trusted_proxies: [127.0.0.1]}
rules:
  - {name: Limit, source: "request.limit_rate(interval=3600, requests=3, scope='ip')", action: {block: {status_code: 429}}}
  - {name: Busy, source: "session.request_counter > 1000 or user_agent.client == 'none'", action: block}
  - {name: Trap, source: "request.path == '/trap' or tags.exists('penalty')", action: {block: {action_duration: 1h}}}
  - {name: Flood, source: "request.path == '/flood'", action: block}
YAML
    # The requests are pipelined and blocked, so that this takes only minutes. One address in ten earns a penalty.
    cat >"$work/addresses.lua" <<'LUA'
local n = 0
function init()
    function request()
        local batch = {}
        for i = 1, 50 do
            n = n + 1
            batch[i] = string.format("GET /%s HTTP/1.1\r\nHost: a\r\nAccept: application/json\r\nUser-Agent: bot/%d\r\nX-Forwarded-For: %d.%d.%d.%d\r\n\r\n",
                n % 10 == 0 and "trap" or "flood", n, 11 + n / 2^24, n / 2^16 % 256, n / 2^8 % 256, n % 256)
        end
        return table.concat(batch)
    end
end
LUA
    EVENTS=/dev/null start_celwall "$work/addresses.yaml" --origin "$origin"
    local limited=(-H 'X-Forwarded-For: 192.0.2.1' "$proxy/") banned=(-H 'X-Forwarded-For: 192.0.2.2')
    for _ in 1 2 3 4; do status "${limited[@]}" >/dev/null; done
    status "${banned[@]}" "$proxy/trap" >/dev/null
    status "${banned[@]}" "$proxy/" >/dev/null
    start_load -c16 -s "$work/addresses.lua" "$proxy/"
    until has_reached celwall_requests_total "${ADDRESSES:-10000000}"; do
        kill -0 "$load_pid" && sleep 1
    done
    stop_load
    echo "Peak resident memory: $(memory VmHWM) MiB; $(metric celwall_table_evictions_total) records evicted"
    [ "$(status "${limited[@]}") $(status "${banned[@]}" "$proxy/")" = "429 403" ] || fail "an offender was forgotten"
    [ "$(memory VmHWM | cut -d. -f1)" -lt 256 ] || fail "that is over the cap"
}

idle() {
    echo 'limits: {header_timeout: 1m}' >"$work/idle.yaml"
    start_celwall "$work/idle.yaml" --origin "$origin"
    ulimit -n "$(ulimit -Hn)"
    local before connection slow_clients=()
    before=$(memory VmRSS)
    # The load starts first, since wrk cannot cope with inheriting thousands of descriptors.
    start_load -c16 --latency "$proxy/"
    for number in $(seq 5000); do
        exec {connection}<>"/dev/tcp/127.0.0.1/${proxy##*:}"
        [ $((number % 2)) = 0 ] || slow_clients+=("$connection")
    done
    for chunk in 'GET / HT' 'TP/1.1' $'\r\n' 'Host' ': a'; do
        for connection in "${slow_clients[@]}"; do printf %s "$chunk" >&"$connection"; done
        sleep 1
    done
    echo "$(metric 'celwall_connections ') connections: $before MiB before, $(memory VmRSS) MiB now"
    stop_load
    grep '99%' "$work/report"
    expect_no_errors "$work/report"
}

failover() {
    local survivor=$origin
    start_origin
    echo 'rules: []' >"$work/failover.yaml"
    start_celwall "$work/failover.yaml" --origin "$origin,$survivor"
    # A POST is never sent twice, so each one that is in flight shows.
    echo 'wrk.method = "POST"; wrk.body = "x"' >"$work/post.lua"
    start_load -c64 -s "$work/post.lua" "$proxy/"
    sleep 3
    kill -9 "$origin_pid"
    sleep 3
    stop_load
    echo "$(metric celwall_origin_errors_total) failed, of 64 in flight"
    [ "$(metric celwall_origin_errors_total)" -le 64 ] || fail "more failed than were in flight"
    origin=$survivor
}

start_origin
# `idle` is last, because it leaves thousands of descriptors open.
trials=(reloads addresses failover fairness spread descriptors
    paused_uploads event_rate event_queries list_reuse list_limit idle)
[ $# -gt 0 ] || set -- "${trials[@]}"
for trial in "$@"; do
    [[ " ${trials[*]} " == *" $trial "* ]] || fail "there is no trial named $trial"
    echo "== $trial"
    $trial
    kill "$celwall_pid"
done
