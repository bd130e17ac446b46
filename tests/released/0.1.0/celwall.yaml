status: monitor
store: ${STORE:-embedded}
client_ip: {trusted_proxies: [127.0.0.1]}
challenge: {difficulty: 8, pass_duration: 36500d}
limits: {events_age: 36500d}
lists: {tor: {url: "http://127.0.0.1:42141/", refresh: 36500d}}
rules:
  - {name: Trap, source: "request.path == '/trap' or tags.exists('penalty')", action: {block: {action_duration: 36500d}}}
  - {name: Check, source: "request.path == '/check'", action: handshake}
  - {name: Tor, source: "tags.exists('tor')", action: block}
