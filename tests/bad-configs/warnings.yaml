client_ip:
  header: X-Real-IP  #! warning: no proxy is trusted
rules:
  - name: Tagger
    source: request.method == 'OPTION'  #! warning: did you mean `OPTIONS`?
    action: {tag: {tags: [registered]}}
  - name: Misspelt tag
    source: tags.exists('registred')  #! warning: did you mean `registered`?
    action: {block: {action_duration: 10m}}  #! warning: no rule reads the tag `penalty`
  - name: Custom
    conditions:
      - country: {country_code: [UK]}  #! warning: `GB`
      - owner_types: {owner_types: [ISP, HOSTING_SERVICES], negation: true}  #! warning: `ISP` matches no client
      - url: {url: "/search?q="}  #! warning: does not include the query
    action: block
  - name: Not supplied
    source: tags.exists('vpnnetwork')  #! warning: add a list named `vpnnetwork`
    action: block
  - name: Not ours
    source: tags.exists('botnetclient')  #! warning: nothing sets the tag `botnetclient`
    action: block
