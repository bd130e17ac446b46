store: redis://cache  #! error: only `store: embedded`
origin: https://app  #! error: http:// only
rules:
  - name: Crawler
    source: user_agent.is_bot && !user_agent.is_known_bot  #! error: needs verified crawlers
    action: captcha
  - name: Fingerprints
    conditions:
      - ja3: {ja3_fingerprints: [a]}  #! error: needs TLS fingerprints
      - ja4: {ja4_fingerprints: [a]}  #! error: needs TLS fingerprints
    action: block
