# These rules are added to a domain while it has a `ddos` setting, or flood mode is switched on by hand.

- name: Flood mode
  description: Checks the browser of each visitor without a pass.
  source: tags.exists('ddosmode') and not request.is_api_path() and not user_agent.is_known_bot
  action: handshake

- name: Flood mode, over the fair share
  description: Limits each address on the paths that cannot be challenged.
  source: tags.exists('overfairshare') and not user_agent.is_known_bot
  action: {block: {status_code: 429}}
