# shellcheck shell=bash
# What the benchmark scripts share. Everything runs on loopback, and ends with the script.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PATH:/usr/sbin

CELWALL=${CELWALL:-$PWD/target/release/celwall}
work=$(mktemp -d)
chmod 755 "$work"
started=()
trap 'kill "${started[@]}" 2>/dev/null || true; wait; rm -rf "$work"' EXIT

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# Retries a command for up to 30 s.
await() {
    for _ in $(seq 600); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.05
    done
    fail "gave up waiting for: $*"
}

free_port() {
    local port
    while port=$((10000 + RANDOM % 20000)); (: >"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do :; done
    echo "$port"
}

# Serves $work/www, where / is 1 KiB of text, and accepts PUT. Sets $origin and $origin_pid.
start_origin() {
    local port prefix
    port=$(free_port)
    prefix=$work/nginx-$port
    mkdir -p "$prefix" "$work/www"
    chmod 777 "$prefix" "$work/www"
    cat >"$prefix/nginx.conf" <<CONF
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events { worker_connections 8192; }
http {
    access_log off;
    keepalive_requests 1000000000;
    client_max_body_size 0;
    client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    default_type text/plain;
    server {
        listen 127.0.0.1:$port backlog=4096;
        location / { return 200 "$(printf 'x%.0s' $(seq 1024))"; }
        location /files/ { alias $work/www/; dav_methods PUT; gzip_static always; }
    }
}
CONF
    ${ORIGIN_PIN:-} nginx -p "$prefix" -c nginx.conf -e stderr &
    origin_pid=$!
    started+=("$origin_pid")
    origin=http://127.0.0.1:$port
    await curl -fs "$origin/"
}

# Serves a configuration file. Sets $proxy, $admin and $celwall_pid.
start_celwall() {
    local log
    log=$(mktemp -p "$work")
    ${PROXY_PIN:-} "$CELWALL" run "$@" --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 --data-dir "${DATA_DIR:-$log.data}" >"${EVENTS:-$log.events}" 2>"$log" &
    celwall_pid=$!
    started+=("$celwall_pid")
    await grep -q 'listening on' "$log"
    # shellcheck disable=SC2034 # The scripts read them.
    proxy=$(sed -n 's/.*listening on \([^ ]*\).*/\1/p' "$log") admin=$(sed -n 's/.*admin port on //p' "$log")
}

# A figure from /proc/PID/status, in MiB: VmRSS is now, VmHWM is the peak.
memory() {
    awk -v key="$1:" '$1 == key { printf "%.1f", $2 / 1024 }' "/proc/${2:-$celwall_pid}/status"
}

# Fails if a wrk report shows a failed request.
expect_no_errors() {
    if grep -E 'Non-2xx|Socket errors' "$1"; then
        fail "wrk saw errors"
    fi
}
