store: redis://cache  #! error: only `store: embedded`
rules:
  - name: Crawler
    source: user_agent.is_bot && !user_agent.is_known_bot  #! error: needs verified crawlers
    action: captcha
