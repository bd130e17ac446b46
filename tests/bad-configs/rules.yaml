lists:
  office: [192.0.2.0/24, printer]
rules:
  - source: "true"  #! error: `name` is missing
    action: block
  - name: No condition  #! error: needs `source` or `conditions`
    action: deny  #! error: unknown action `deny`
  - name: Two actions
    sorce: "true"  #! error: did you mean `source`?
    action: {block: {}, allow: {}}  #! error: has `block` and `allow`
  - name: Several mistakes in one expression
    source: request.pth == '/' and whois.contry == 'US'  #! error: did you mean `path`? #! error: did you mean `country`?
    action:
      block:
        status_code: 500  #! error: 403, 405, 418, 429
        action_duration: soon  #! error: not a duration
  - name: A YAML tag
    source: !request.headers.has('A') and true  #! error: leading `!`
    action: {tag: {tags: []}}  #! error: at least one tag
  - name: Too early
    source: response.status == 500  #! error: not available in the access phase
    action: monitor
  - name: Still too early
    phase: header_filter
    source: "'x' in response.body"  #! error: phase: body_filter
    action: {headers: {remove: [Content-Length]}}  #! error: cannot be edited
  - name: Not a list of addresses
    source: request.ip in lists.office  #! error: line 2: `printer` is not an IP address
    phase: acces  #! error: did you mean `access`?
    action: {redact: {pattern: 'a*'}}  #! error: matches the empty string
  - name: Redacting a request
    source: "true"
    phase: access  #! error: works only in the body_filter phase
    action: {redact: {pattern: a}}
  - name: Custom
    action: block
    conditions:
      - {ip: null}  #! error: this condition is empty
      - contry: {country_code: [US]}  #! error: did you mean `country`?
      - ip: {ip_address: 192.0.2.256}  #! error: not an IP address
      - url: {url: '(', match_type: Regex}  #! error: invalid regex
      - url: {url: 'a(?!b)', match_type: Regex}  #! error: cannot use look-around
      - header: {header: X-A}  #! error: `value` is missing
      - country: {country_code: []}  #! error: could never match
  - name: A status that is one digit off
    source: "true"
    action: {block: {status_code: 503}}  #! error: expected one of: 403, 405, 418, 429
  - name: A slip among few values
    source: "true"
    action: {tag: {tags: [a], duration: 1m, scope: sesion}}  #! error: expected one of: ip, session; did you mean `session`?
  - name: A wrong duration is one mistake
    source: "true"
    action: {tag: {tags: [a], duration: soon, scope: ip}}  #! error: not a duration
  - name: A wrong header is one mistake
    source: "true"
    action: {headers: {set: {Connection: close}}}  #! error: cannot be edited
  - name: No edit
    source: "true"
    action: {headers: {set: {}, remove: []}}  #! error: needs something to `set`
