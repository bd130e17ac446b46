# shellcheck shell=bash
# shellcheck disable=SC2154 # endurance.sh, which sources this file, sets the variables.
# The trials of large lists. Each leaves its last server running, as the other trials do.

peak_mib() {
    memory VmHWM | cut -d. -f1
}

# Edits a rule three times beside a list of 5 million addresses, from a file and then from a download.
list_reuse() {
    awk 'BEGIN { for (n = 0; n < 10000000; n += 2) printf "11.%d.%d.%d\n", n / 65536, n / 256 % 256, n % 256 }' >"$work/www/large.txt"
    local source before start round previous=
    for source in "file: www/large.txt" "url: '$origin/files/large.txt'"; do
        write_list_rules() {
            echo "client_ip: {trusted_proxies: [127.0.0.1]}"
            echo "lists: {large: {$source}}"
            echo "rules: [{name: Listed, source: \"request.ip in lists.large or request.path == '/$1'\", action: block}]"
        }
        [ -z "$previous" ] || kill "$previous"
        write_list_rules 0 >"$work/list-reuse.yaml"
        start_celwall "$work/list-reuse.yaml" --origin "$origin"
        previous=$celwall_pid
        await curl -fs "$admin/readyz"
        [[ $source == file* ]] || await has_reached 'celwall_list_downloads_total{list="large",result="ok"}' 1
        # This resets the peak, which the first load has set.
        echo 5 >"/proc/$celwall_pid/clear_refs"
        before=$(peak_mib)
        start=$(date +%s%3N)
        for round in 1 2 3; do
            write_list_rules "$round" >"$work/list-reuse.yaml"
            kill -HUP "$celwall_pid"
            await has_reached 'celwall_reloads_total{result="ok"}' "$round"
        done
        echo "From a ${source%%:*}: $((($(date +%s%3N) - start) / 3)) ms a reload; $before MiB before, $(peak_mib) MiB at the peak"
        [ "$(status "$proxy/3") $(status -H 'X-Forwarded-For: 11.0.0.2' "$proxy/")" = "403 403" ] || fail "the edit or the list was lost"
        [ "$(peak_mib)" -le $((before + 32)) ] || fail "the list was built again"
    done
}

# Offers 300 MiB as a file and as a download, both plain and gzipped.
list_limit() {
    truncate -s 300M "$work/www/huge.txt"
    gzip -k "$work/www/huge.txt"
    echo 'rules: []' >"$work/list-limit.yaml"
    start_celwall "$work/list-limit.yaml" --origin "$origin"
    local before name count=0
    before=$(peak_mib)
    for name in huge.txt huge.txt.gz; do
        count=$((count + 1))
        echo "lists: {huge: {file: www/$name}}" >"$work/list-limit.yaml"
        kill -HUP "$celwall_pid"
        await has_reached 'celwall_reloads_total{result="refused"}' "$count"
        echo "lists: {huge$count: {url: '$origin/files/$name'}}" >"$work/list-limit.yaml"
        kill -HUP "$celwall_pid"
        await has_reached "celwall_list_download_failures{list=\"huge$count\"}" 1
        echo "Refused $name as a file and as a download: $before MiB before, $(peak_mib) MiB at the peak"
    done
    [ "$(peak_mib)" -le $((before + 32)) ] || fail "a list was read before it was refused"
}
