# shellcheck shell=bash disable=SC2154 # endurance.sh sources this after common.sh, which sets the variables.
# Trials of how clients share a thread, the threads and the file descriptors.

# Prints the 99th percentile of a light client's latency, while h2load runs with these arguments.
latency_beside() {
    h2load -D6 -c1 "$@" >"$work/heavy" &
    local heavy=$!
    wrk -t1 -c1 -d5s --latency "$proxy/" >"$work/report"
    wait "$heavy"
    expect_no_errors "$work/report"
    grep -q ' [1-9][0-9]* 2xx, 0 3xx, 0 4xx, 0 5xx' "$work/heavy" || fail "the heavy client got errors"
    awk '$1 == "99%" { print $2 }' "$work/report"
}

fairness() {
    # nginx stops for as long as it writes an upload to the disk, so the light client gets another.
    local file_server=$origin
    start_origin
    cat >"$work/fairness.yaml" <<YAML
threads: 1
routes: [{path: /files/, origin: "$file_server"}]
include: [preset:injection]
rules:
  - {name: Mask, source: "request.path.startsWith('/files/')", action: {redact: {pattern: '\d{4}(-\d{4}){3}'}}}
YAML
    seq 400000 | sed 's/.*/<p>Order & was paid with 4000-0000-0000-0002.<\/p>/' | gzip >"$work/www/page.gz"
    { echo '[' && seq 100000 | sed 's/.*/{"id": &, "note": "Leave it by the door."},/' && echo '{}]'; } >"$work/long.json"
    start_celwall "$work/fairness.yaml" --origin "$origin"
    local pages posts
    pages=$(latency_beside -m8 -H 'Accept-Encoding: gzip' "$proxy/files/page")
    posts=$(latency_beside -m32 -H 'Content-Type: application/json' -H ':method: PUT' -d "$work/long.json" "$proxy/files/long")
    echo "Another client's p99: $pages beside 8 redacted pages of 20 MB, $posts beside 32 uploads of 5 MB of JSON"
}

# The processor time of each worker thread so far, in clock ticks.
worker_ticks() {
    awk '$2 ~ /worker/ { printf "%d ", $14 + $15 }' "/proc/$celwall_pid"/task/*/stat
}

spread() {
    echo 'threads: 2' >"$work/spread.yaml"
    start_celwall "$work/spread.yaml" --origin "$origin"
    local clients=() first second
    for _ in $(seq 8); do
        h2load -D4 -c1 "$proxy/" >/dev/null &
        clients+=("$!")
        await has_reached 'celwall_connections ' "${#clients[@]}"
        status "$proxy/" >/dev/null
    done
    wait "${clients[@]}"
    read -r first second <<<"$(worker_ticks)"
    echo "The two threads did $((100 * first / (first + second)))% and $((100 * second / (first + second)))% of the work"
    ((first < 2 * second && second < 2 * first)) || fail "one thread did most of it"
}

descriptors() {
    echo 'threads: 2' >"$work/descriptors.yaml"
    PROXY_PIN='prlimit --nofile=256' start_celwall "$work/descriptors.yaml" --origin "$origin"
    h2load -n100000 -c16 -m128 "$proxy/" | grep 'status codes' | tee "$work/report"
    grep -q ' 100000 2xx' "$work/report" || fail "2,048 streams did not share 256 file descriptors"
}
