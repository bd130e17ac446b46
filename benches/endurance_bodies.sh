# shellcheck shell=bash disable=SC2154 # common.sh sets the variables.
# The trial of endurance.sh in which uploads pause while the rules are waiting for their bodies.

# Opens 2,000 uploads that pause after 120 KB, spread over $1 addresses. $2 is the header that frames them.
pause_uploads() {
    local connection number text size_line=
    text=a=$(head -c 119998 /dev/zero | tr '\0' x)
    [[ $2 != *chunked ]] || size_line=$'f4240\r\n'
    uploads=()
    for number in $(seq 2000); do
        exec {connection}<>"/dev/tcp/127.0.0.1/${proxy##*:}"
        uploads+=("$connection")
        printf '%s\r\n' 'POST / HTTP/1.1' 'Host: a' "X-Forwarded-For: 192.0.2.$((number % $1))" "$2" \
            'Content-Type: application/x-www-form-urlencoded' '' >&"$connection"
        printf %s "$size_line$text" >&"$connection"
    done
}

paused_uploads() {
    cat >"$work/uploads.yaml" <<'YAML'
client_ip: {trusted_proxies: [127.0.0.1]}
limits: {inspect_timeout: 5m, stall_timeout: 5m}
rules:
  - {name: Body, source: "'forbidden' in request.body or request.args['role'] == 'admin'", action: block}
YAML
    head -c 100000 /dev/zero | tr '\0' x >"$work/upload"
    ulimit -n "$(ulimit -Hn)"
    local round addresses framing waiting before connection uploads is_first=true
    # An address has room for 146 of these uploads, and the node for 438.
    for round in '1 1854 Content-Length: 1000000' '200 1562 Content-Length: 1000000' '200 1562 Transfer-Encoding: chunked'; do
        read -r addresses waiting framing <<<"$round"
        $is_first || kill "$celwall_pid"
        is_first=false
        start_celwall "$work/uploads.yaml" --origin "$origin"
        before=$(memory VmRSS)
        pause_uploads "$addresses" "$framing"
        await has_reached celwall_body_buffer_waiting "$waiting"
        [ "$(status -d a=b "$proxy/")" = 200 ] || fail "a small body had to wait"
        [ "$addresses" != 1 ] || [ "$(status -d "@$work/upload" "$proxy/")" = 200 ] || fail "one address took all the room"
        echo "2,000 paused uploads from $addresses addresses, with $framing: $before MiB before, $(memory VmHWM) MiB at the peak"
        [ "$(memory VmHWM | cut -d. -f1)" -lt $((${before%.*} + 256)) ] || fail "that is over limits.body_memory"
        for connection in "${uploads[@]}"; do exec {connection}>&-; done
    done
}
