#!/usr/bin/env bash
# The time that the API takes to create and to change a rule, among 500 rules and among 10,000.
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

export CELWALL_ADMIN_TOKEN=bench
echo 'rules: []' >"$work/celwall.yaml"
start_origin
start_celwall "$work/celwall.yaml" --origin "$origin"

# Sends a POST or a PATCH for each number on stdin, over one connection, and prints the times of the last 128.
send() {
    local method=$1 number sources
    while read -r number; do
        sources=("request.path.startsWith('/$method$size/$number/')" "request.path.matches('^/$method$size/$number/[a-z]+')"
            "request.ip == '${#method}.${#size}.$((number / 256)).$((number % 256))'"
            "request.headers['User-Agent'].contains('$method$size-$number-bot')")
        printf 'next\nfail\nrequest=%s\noutput=/dev/null\nwrite-out="%%{time_total} %%{http_code}\\n"\n' "$method"
        printf 'header="Authorization: APIKey bench"\nurl=%s/waap/v1/domains/1/advanced-rules' "$admin"
        [ "$method" = POST ] || printf '/%s' "$number"
        printf '\ndata="{\\"name\\": \\"Rule\\", \\"enabled\\": true, \\"action\\": {\\"block\\": {}}, '
        printf '\\"source\\": \\"%s\\"}"\n' "${sources[number % 4]}"
    done | tail -n +2 | curl -s --fail-early -K - | tail -128 | sort -n |
        awk '$2 >= 300 { exit 1 } { ms[NR] = $1 * 1000; sum += ms[NR] } END { printf "median %.1f ms, mean %.1f ms\n", ms[64], sum / NR }'
}

first=1
for size in 500 10000; do
    echo -n "Creating among $size: "
    seq "$first" "$size" | send POST || fail "a rule was refused"
    echo -n "Changing among $size: "
    seq 128 | send PATCH || fail "a change was refused"
    first=$((size + 1))
done
