#!/usr/bin/env bash
# The management API: kill -9 during writes, the cost of the 1,000th rule, and schemathesis.
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

export CELWALL_ADMIN_TOKEN=bench
echo 'rules: []' >"$work/celwall.yaml"
start_origin

# Makes a rule that blocks /$1, and prints how many seconds that took.
create() {
    curl -fs -o /dev/null -w '%{time_total}\n' -H 'Authorization: APIKey bench' "$admin/waap/v1/domains/1/advanced-rules" \
        -d "{\"name\": \"Rule\", \"enabled\": true, \"action\": {\"block\": {}}, \"source\": \"request.path.matches('^/$1\$')\"}"
}

rounds=${ROUNDS:-200}
for round in $(seq "$rounds"); do
    DATA_DIR=$work/killed start_celwall "$work/celwall.yaml" --origin "$origin"
    (for number in $(seq 1000); do create "$round-$number" >/dev/null && echo "$round-$number" || exit 0; done) >>"$work/acknowledged" &
    writer=$!
    sleep "0.0$((20 + RANDOM % 80))"
    kill -9 "$celwall_pid"
    wait "$celwall_pid" "$writer" 2>/dev/null || true
done
DATA_DIR=$work/killed start_celwall "$work/celwall.yaml" --origin "$origin"
enforced=$(sed "s|.*|url=$proxy/&\noutput=/dev/null|" "$work/acknowledged" | curl -s -K - -w '%{http_code}\n' | grep -c 403)
echo "$rounds kills: $(wc -l <"$work/acknowledged") rules acknowledged, $enforced enforced"
[ "$enforced" = "$(wc -l <"$work/acknowledged")" ] || fail "a change was lost"

start_celwall "$work/celwall.yaml" --origin "$origin"
for number in $(seq 1000); do create "$number"; done >"$work/times"
tail -50 "$work/times" | sort -n | awk '{ ms[NR] = $1 * 1000 } END { printf "Rules 951 to 1,000: median %.1f ms, slowest %.1f ms\n", ms[25], ms[50]; exit ms[50] >= 100 }' ||
    fail "that is 100 ms or more"

start_celwall "$work/celwall.yaml" --origin "$origin"
create first >/dev/null
printf '[parameters]\n"path.domain_id" = 1\n' >"$work/schemathesis.toml"
schemathesis=${SCHEMATHESIS:-$PWD/.venv/bin/schemathesis}
cd "$work"
"$schemathesis" run "$admin/openapi.json" -H 'Authorization: APIKey bench' --seed 1 --max-examples "${EXAMPLES:-25}" \
    --phases examples,coverage,fuzzing --checks not_a_server_error,content_type_conformance,response_schema_conformance
