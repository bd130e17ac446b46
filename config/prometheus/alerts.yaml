# Alerts for celwall. docs/reference/monitoring.md lists them.
#
# An error counter with labels is not exported until its first increment, so increase() misses that increment. Where
# a single increment matters, the part after `or` detects a new series. It looks back one hour, so that a gap in
# scraping does not make a series look new.
groups:
  - name: celwall
    rules:
      - alert: CelwallDown
        expr: up{job="celwall"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Prometheus cannot scrape celwall at {{ $labels.instance }}.
          description: >-
            Check that the process is running, and read its stderr: an error in the configuration file stops it from
            starting. If it is running, check that the admin port listens on an address that Prometheus can reach. The
            default is loopback.

      - alert: CelwallAbsent
        expr: absent(up{job="celwall"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Prometheus has no targets in the job celwall.
          description: >-
            Check that celwall is deployed and that service discovery finds it. If your job has another name, put that
            name in this alert and in CelwallDown.

      - alert: CelwallFloodMode
        expr: max by (domain) (celwall_ddos_mode) == 1
        labels:
          severity: warning
        annotations:
          summary: Flood mode is on for {{ $labels.domain }} in celwall.
          description: >-
            Visitors without a pass get the handshake challenge, and clients that are not browsers may be blocked. If
            the traffic is legitimate, switch flood mode off on the console's Overview page, and raise the thresholds
            under `ddos`.

      - alert: CelwallConfigRefused
        expr: celwall_config_valid == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: celwall at {{ $labels.instance }} rejected an edit to its configuration file.
          description: >-
            The previous rules are still in effect, but the next start may fail. Read the error on stderr or run
            `celwall check` on the file, and correct or revert the edit before you restart.

      # The CA's error message is read with a query, because as a label it would reset the alert at each attempt.
      - alert: CelwallCertificateOrdersFailing
        expr: max by (name) (celwall_acme_failures) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: celwall cannot get a certificate for {{ $labels.name }}.
          description: >-
            The reason is "{{ with printf "celwall_acme_error_info{name='%s'}" $labels.name | query }}{{ . | first | label "error" }}{{ end }}".
            Any existing certificate is still served. Check that the name resolves to celwall, and that port 80 or 443
            reaches it from the internet. Then send SIGHUP to retry immediately.

      # The threshold scales with the certificate's lifetime, which may be days or a year. Renewal is due earlier.
      - alert: CelwallCertificateExpiring
        expr: >-
          min by (name) (
            (celwall_certificate_expiry_timestamp_seconds - time())
            < clamp_max(celwall_certificate_lifetime_seconds / 12, 14 * 86400)
          )
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The certificate for {{ $labels.name }} has expired or soon will.
          description: >-
            Browsers reject a site whose certificate has expired. If it is from a file, replace the file. If it is from
            ACME, the console and celwall's stderr show why renewal is failing.

      - alert: CelwallRedisDown
        expr: celwall_store_up == 0 unless ignoring (cause) celwall_degraded{cause=~"redis_.*", cause!="redis_unreachable"} == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: celwall at {{ $labels.instance }} cannot reach Redis.
          description: >-
            Traffic still flows, but each node counts rate limits separately and the API rejects changes. Check that
            Redis responds within a second, and check the address in `store`.

      - alert: CelwallRedisRefuses
        expr: celwall_degraded{cause=~"redis_.*", cause!~"redis_unreachable|redis_full"} == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Redis refuses celwall at {{ $labels.instance }} ({{ $labels.cause }}).
          description: >-
            Traffic still flows, but each node counts rate limits separately and the API rejects changes. The node's
            /healthz quotes Redis. For `redis_login`, correct the password in `store`. For `redis_acl`, give the user
            the ACL in the manual.

      # A Redis at its limit accepts a write now and then, as keys expire.
      - alert: CelwallRedisFull
        expr: max_over_time(celwall_degraded{cause="redis_full"}[2m]) == 1
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: The Redis of celwall at {{ $labels.instance }} is full.
          description: >-
            Traffic still flows, but each node counts rate limits separately and the API rejects changes. Raise
            `maxmemory`, and set `maxmemory-policy volatile-lru`. The nodes then send what Redis has missed.

      - alert: CelwallCannotSave
        expr: celwall_degraded{cause=~".*_unsaved"} == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: celwall at {{ $labels.instance }} cannot write to its data directory ({{ $labels.cause }}).
          description: >-
            The disk is probably full, and the node's /healthz quotes the error. Traffic still flows, and celwall saves
            what it holds once there is room. Do not restart it before then.

      # A node without Redis is always out of sync, and CelwallRedisDown already reports that.
      - alert: CelwallRulesOutOfSync
        expr: celwall_store_in_step == 0 and celwall_store_up == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: celwall at {{ $labels.instance }} may not have the latest API rules.
          description: >-
            The node reaches Redis, but cannot sync the rules from it. Search its stderr for "cannot sync the fleet's
            rules from Redis", and check that its data directory is writable and has free space.

      - alert: CelwallRulesBroken
        expr: celwall_rules_broken > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Some API rules do not compile on celwall at {{ $labels.instance }}.
          description: >-
            This node runs the previous version of these rules or does not enforce them, and it would fail to restart.
            Its stderr names them. Give it the same configuration file and lists as the other nodes, or fix the rules.

      - alert: CelwallOriginDown
        expr: max without (origin, address) (celwall_origin_up) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: celwall at {{ $labels.instance }} has no healthy origin for {{ $labels.domain }}{{ $labels.route }}.
          description: >-
            Visitors are probably getting 502. Check that the application is running, that its name resolves and its
            port can be reached from this node, and that it responds on the path in `health_check` if you set one.

      - alert: CelwallOriginAddressDown
        expr: >-
          celwall_origin_up == 0
          and ignoring (origin, address) max without (origin, address) (celwall_origin_up) == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The address {{ $labels.address }} of {{ $labels.origin }} is down for {{ $labels.domain }}.
          description: >-
            celwall at {{ $labels.instance }} is sending the traffic to the other addresses. Fix that server, or
            remove it from `origin` or from DNS.

      # Blocked and challenged requests are excluded from the total, so that a flood of them cannot hide the errors.
      - alert: CelwallOriginErrors
        expr: >-
          sum without (instance, pod, kind) (increase(celwall_origin_errors_total[5m])) >= 5
          and
          sum without (instance, pod, kind) (rate(celwall_origin_errors_total[5m]))
          / sum without (instance, pod, action) (rate(celwall_requests_total{action=~"pass|allow"}[5m])) > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Over 5% of the requests to the origin of {{ $labels.domain }} fail or time out.
          description: >-
            Visitors are getting 502, 504 or incomplete responses. Search celwall's stderr for "the request to the
            origin failed", and check the application's load and logs. If slow responses are expected, raise
            `limits.origin_timeout`.

      - alert: CelwallMostRequestsStopped
        expr: >-
          sum without (instance, pod, action) (rate(celwall_requests_total{action!~"pass|allow"}[5m])) > 1
          and
          sum without (instance, pod, action) (rate(celwall_requests_total{action!~"pass|allow"}[5m]))
          / sum without (instance, pod, action) (rate(celwall_requests_total[5m])) > 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: celwall blocks or challenges over half of the requests for {{ $labels.domain }}.
          description: >-
            This is an attack or a rule that matches too much. Look at the top rules and IP addresses in the console. If
            the top address is your load balancer's, add it to `client_ip.trusted_proxies`. If legitimate visitors are
            affected, disable the rule or set the domain's status to `monitor`.

      # One unusual request can make a rule fail, so a few errors are tolerated.
      - alert: CelwallRuleErrors
        expr: >-
          increase(celwall_rule_errors_total[10m]) > 10
          or (celwall_rule_errors_total > 10 unless last_over_time(celwall_rule_errors_total[1h] offset 10m))
        labels:
          severity: warning
        annotations:
          summary: The rule "{{ $labels.rule }}" of {{ $labels.domain }} has repeated evaluation errors.
          description: >-
            A rule that fails counts as not matched, but a block rule that exceeds its step limit counts as matched.
            Search the stderr of {{ $labels.instance }} for "a rule could not be evaluated", reproduce the request with
            `celwall explain`, and fix the expression.

      - alert: CelwallListDownloadsFailing
        expr: celwall_list_download_failures > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: celwall at {{ $labels.instance }} cannot download the list {{ $labels.list }}.
          description: >-
            Rules are using the last good copy, or an empty list if there is none. Read the reason on stderr, and check
            the list's URL and that the node can connect to it.

      # The cause `hostname` is excluded, because it means that the visitor sent a token from another site.
      - alert: CelwallCaptchaProviderErrors
        expr: >-
          increase(celwall_captcha_provider_errors_total{cause!="hostname"}[10m]) > 0
          or (
            celwall_captcha_provider_errors_total{cause!="hostname"}
            unless last_over_time(celwall_captcha_provider_errors_total[1h] offset 10m)
          )
        labels:
          severity: warning
        annotations:
          summary: The captcha provider could not verify a token for {{ $labels.domain }} ({{ $labels.cause }}).
          description: >-
            Nobody can pass the captcha while this lasts. For `keys`, correct the site key and the secret. For `quota`,
            check your account. For `unavailable`, check the provider's status and that {{ $labels.instance }} can reach
            it. Remove `challenge.captcha` to use the built-in captcha in the meantime.

      # The limit per IP address is excluded, because it affects only the client that exceeds it.
      - alert: CelwallConnectionLimitReached
        expr: >-
          increase(celwall_connections_shed_total{limit="connections"}[10m]) > 0
          or (
            celwall_connections_shed_total{limit="connections"}
            unless last_over_time(celwall_connections_shed_total[1h] offset 10m)
          )
        labels:
          severity: warning
        annotations:
          summary: celwall at {{ $labels.instance }} has {{ $labels.how }} connections at its connection limit.
          description: >-
            It evicts idle connections first, and refuses new ones when the open ones are busy. Check for a slow origin
            or a flood. If the traffic is legitimate, add nodes, or raise `limits.connections` and the limit on open files.

      # These two tables are caches of a fixed size, which `limits.state_memory` does not change.
      - alert: CelwallClientStateFull
        expr: increase(celwall_table_evictions_total{table!~"user_agents|crawlers"}[5m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: celwall at {{ $labels.instance }} is evicting unexpired entries from its {{ $labels.table }} table.
          description: >-
            The least active clients are evicted first. That is harmless in a flood from many IP addresses. If this
            is your normal traffic, raise `limits.state_memory` and restart.

      - alert: CelwallEventsDropped
        expr: increase(celwall_events_dropped_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: celwall at {{ $labels.instance }} has dropped events or access log lines.
          description: >-
            Traffic is not affected, but the logs have gaps. Check that the collector that reads stdout keeps up, and
            that the disk of the access log is neither full nor slow.
