# shellcheck shell=bash disable=SC2154 # endurance.sh sources this after common.sh, which sets the variables.
# The endurance trials of events: their rate in a flood, and queries over a full store.

event_rate() {
    echo 'rules: [{name: All, source: "true", action: block}]' >"$work/rate.yaml"
    EVENTS=$work/rate.events start_celwall "$work/rate.yaml" --origin "$origin"
    wrk -t1 -c16 -d3s "$proxy/" | grep 'requests in'
    await grep -q left_out "$work/rate.events"
    local bytes
    bytes=$(wc -c <"$work/rate.events")
    echo "$bytes bytes on stdout; $(metric celwall_events_unkept_total) events left out"
    [ "$bytes" -lt 1000000 ] || fail "one client wrote more than 1 MB"
}

event_queries() {
    local data=$work/queries.data since=start=2020-01-01 route seconds slow=0
    echo 'limits: {events_size: 1GiB}' >"$work/queries.yaml"
    DATA_DIR=$data start_celwall "$work/queries.yaml" --origin "$origin"
    kill "$celwall_pid"
    wait "$celwall_pid"
    python3 benches/events.py "$data/events.db" 680000
    CELWALL_ADMIN_TOKEN=endurance-benchmark DATA_DIR=$data start_celwall "$work/queries.yaml" --origin "$origin"
    local ask=(curl -fso /dev/null -w '%{time_total}' -H 'Authorization: APIKey endurance-benchmark')
    # The first lookup unpacks the address data.
    "${ask[@]}" "$admin/waap/v1/ip-info/ip-info?ip=8.8.8.8" >/dev/null
    for route in "waap/v1/domains/1/stats?$since"{,\&ip=192.0.2.1} "waap/v1/analytics/stats/"{ip,org,rule}"?$since" \
        "waap/v1/analytics/requests?$since"{,\&ips=192.0.2.1} \
        "waap/v1/analytics/filters/user-agent-clients?$since" "waap/v1/ip-info/"{counts,top-paths}"?ip=192.0.2.1" \
        console/api/overview "console/api/events?search="{,192.0.2.2,ZZ,nowhere} \
        "console/api/domains/1/address?ip="{192.0.2.2,2001:db8::1}; do
        seconds=$("${ask[@]}" "$admin/$route") || fail "$route was refused"
        echo "$seconds s  /$route"
        awk -v seconds="$seconds" 'BEGIN { exit !(seconds < 0.5) }' || slow=$((slow + 1))
    done
    [ "$slow" = 0 ] || fail "$slow queries took 0.5 s or more"
}
