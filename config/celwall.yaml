# yaml-language-server: $schema=schema.json
#
# celwall's starter configuration. It is safe to deploy as it is, and written
# to be read from top to bottom. After an edit, run `celwall check` on it.

# The server to forward requests to. `--origin` and CELWALL_ORIGIN override it.
origin: http://127.0.0.1:3000

# `monitor` logs what the rules would do, and enforces nothing. Use it for the
# first day in front of a real site.
status: active

# Behind a load balancer or a CDN, list its addresses here. Otherwise every
# visitor seems to come from it, and they all share one rate limit.
client_ip:
  trusted_proxies: []

# Flood mode starts when traffic surges, and then checks the browser of every
# visitor. It stops a flood from thousands of addresses, which no rate limit
# can. It is off here, because a load test would start it, and because it
# refuses clients that are not browsers unless `api:` lists their paths.
# `celwall replay` shows when these thresholds would have started it.
# ddos: {global_threshold: 5000, burst_threshold: 1000, sub_second_threshold: 50, duration: 10m}

# A list has IP addresses, CIDR ranges or strings. A long one can be in a file:
# `tor: {file: tor-exits.txt}`, or be downloaded: `tor: {url: ..., refresh: 1h}`.
lists:
  trusted: []  # such as [192.0.2.0/24, "2001:db8::/32"]

# Presets are rule files that are built in; `celwall presets` lists them. In
# front of WordPress, add preset:wordpress, which lets editors save HTML. If
# your visitors all use browsers, add preset:behaviour and preset:bots too.
# The latter blocks requests with no User-Agent, so give the tests below one.
include: [preset:scanners, preset:injection, preset:owasp]

# Each rule of a preset is a policy, which is `active`, `monitor` or `off`. Some
# sites expect forms from other sites or uploads of scripts, so those are only
# logged here. A policy can be turned on without the rest of its preset.
policies:
  csrf: monitor
  web-shell: monitor
  brute-force: active
  basic-auth-guessing: active

# A field that legitimately contains scripts or SQL, such as an editor's, will
# trigger preset:injection. After a day in `monitor`, `celwall tune` reads the
# events and prints the exemptions to put here.
exemptions: []  # such as [{path: /admin/posts/*, field: form.content, tags: [xss]}]

rules:
  # A rule has a name, a condition and one action. Of the rules that match, the
  # strongest action wins, whatever its position. `allow` is the strongest, so no
  # other rule can block these clients.
  - name: Allow trusted networks
    source: request.ip in lists.trusted
    action: allow

  # A custom rule has `conditions` instead of `source`. All of them must be true.
  # `monitor` logs an event and changes nothing, so use it to try a rule out.
  - name: Watch for backup downloads
    conditions:
      - file_extension: {file_extension: [sql, bak, old, swp]}
    action: monitor

  # A tag rule labels the request for other rules to read.
  - name: Tag login attempts
    source: >-
      request.method == 'POST'
      and request.path.matches('(?i)/((log-?in|sign[-_]?in)(\.\w+)?/*(;.*)?|wp-login\.php(/.*)?)$')
    action: {tag: {tags: [login]}}

  # A sign-in in two steps asks for a password, and then for something else.
  - name: Tag second steps
    source: >-
      request.method == 'POST'
      and request.path.matches('(?i)log-?in|sign[-_]?in|2fa|mfa|otp|two[-_]?factor|verify|session|challenge')
      and request.args.exists(name, name != '')
      and not request.args.exists(name, name.matches('(?i)pass(word|wd|phrase|\b)|pwd|^pw?$|secret|credential'))
    action: {tag: {tags: [code]}}
  - name: Remember sign-ins in two steps
    phase: header_filter
    source: >-
      tags.exists('code') and response.status in [302, 303]
      and not response.headers['Location'].matches('(?i)log-?in|sign[-_]?in')
    action: {tag: {tags: [two-step], duration: 10m}}

  # With `status_list`, a request counts only if the origin answers it that way.
  # An API rejects a wrong password with a 4xx. A site such as WordPress answers
  # 200 with the form again. A site with two steps answers a right password with a
  # form too, so the steps are counted apart, and an address that has completed
  # both gets a higher limit. Only signing in is refused, since an office may
  # share the address.
  - name: Stop password guessing
    source: >-
      request.limit_rate(tag='login', status_list=[401, 403, 422], interval=60, requests=10)
      or request.limit_rate(tag='login', status_list=[200], content_type='text/html', interval=60, requests=50)
      or not tags.exists('two-step') and (
        request.limit_rate(tag='login', status_list=[200], content_type='text/html', interval=60, requests=10,
          key=string(tags.exists('code')))
        or request.limit_rate(tag='login', status_list=[200], path='/wp-login[.]php', interval=60, requests=10,
          key=string(tags.exists('code'))))
    action: {block: {status_code: 429}}

  # This is high enough for an office behind one IP address. A load test exceeds
  # it and gets 429s, so raise it first. `action_duration` gives the client's
  # address the tag `penalty` for that long.
  - name: Limit floods
    source: request.limit_rate(interval=10, requests=2000, scope='ip')
    action: {block: {status_code: 429, action_duration: 1m}}

  # A penalty blocks nothing until a rule reads it. This is that rule.
  - name: Block penalised clients
    source: tags.exists('penalty')
    action: {block: {status_code: 429}}

  # Where a block would be too harsh, `handshake` checks for a real browser with
  # no click, and `captcha` asks the visitor to type. Replace these two paths
  # with the ones that you want to guard.
  - name: Check the browser
    source: request.path == '/celwall-demo/handshake'
    action: handshake
  - name: Ask for a captcha
    source: request.path == '/celwall-demo/captcha'
    action: captcha

  # Rules can also run on the response, and can edit headers.
  - name: Hide the origin's software
    phase: header_filter
    source: "'X-Powered-By' in response.headers"
    action: {headers: {remove: [X-Powered-By]}}

  # Countries work with no set-up. Put in your own, and enable the rule.
  - name: Keep the admin area at home
    enabled: false
    source: request.path.startsWith('/admin') and whois.country not in ['DE', 'AT', 'CH']
    action: block

# `celwall test` runs these against the rules above, on a simulated clock. Add
# one for each rule that you write. It lists the rules that matched in no test.
tests:
  - name: An ordinary visit passes
    request: {url: "/shoes?size=42", headers: {User-Agent: Mozilla/5.0 Firefox/140.0}}
    expect: pass
  - name: A backup download is logged and let through
    request: {url: /site.sql}
    expect: {action: pass, rule: Watch for backup downloads}
  - name: After ten wrong passwords, an address cannot sign in for a minute
    steps:
      - {request: {method: POST, url: /login}, response: {status: 401}, repeat: 10, expect: pass}
      - {request: {method: POST, url: /login}, expect: {status: 429, rule: Stop password guessing}}
      - {request: {url: /}, expect: pass}
      - {request: {method: POST, url: /login, ip: 192.0.2.99}, expect: pass}
      - {wait: 70s}
      - {request: {method: POST, url: /login}, expect: pass}
  - name: A login form that is shown again counts as a wrong password, and a redirect does not
    steps:
      - {request: {method: POST, url: /wp-login.php}, response: {status: 302}, repeat: 20, expect: pass}
      - request: {method: POST, url: /wp-login.php}
        response: {status: 200, headers: {Content-Type: text/html}}
        repeat: 10
        expect: pass
      - {request: {method: POST, url: /wp-login.php}, expect: {status: 429, rule: Stop password guessing}}
  - name: An office can sign in in two steps
    steps:
      - request: &first {url: /login, body: user=ann&password=right}
        response: &form {headers: {Content-Type: text/html}}
        repeat: 10
      - {request: {url: /login, body: code=123456}, response: {status: 302}, repeat: 10, expect: pass}
      - {request: *first, response: *form, repeat: 30, expect: pass}
  - name: Guessing by Basic authentication is stopped
    steps:
      - {request: {headers: {Authorization: "Basic {n}"}}, numbered: true, response: {status: 401}, repeat: 10, expect: pass}
      - {request: {headers: {Authorization: Basic next}}, expect: {status: 429}}
  - name: Slow guessing gets a captcha
    steps:
      - {request: {method: POST, url: /login}, response: {status: 401}, repeat: 16, every: 30s, expect: pass}
      - {request: {method: POST, url: /login}, expect: {action: captcha, rule: Brute-force protection}}
  - name: A flood from one address is blocked
    steps:
      - {request: {url: /}, repeat: 2000, every: 4ms, expect: pass}
      - {request: {url: /}, expect: {action: block, rule: Limit floods}}
      - {wait: 30s, request: {url: /}, expect: {rule: Block penalised clients}}
  - name: A challenge is shown until it is passed
    steps:
      - {request: {url: /celwall-demo/handshake}, expect: handshake}
      - {request: {url: /celwall-demo/handshake, passed: handshake}, expect: pass}
      - {request: {url: /celwall-demo/captcha, passed: handshake}, expect: captcha}
  - name: The origin's software is hidden
    request: {url: /}
    response: {headers: {X-Powered-By: Express}}
    expect: {rule: Hide the origin's software}
