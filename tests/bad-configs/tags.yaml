crawlers: {dns_servers: [dns.example]}  #! error: not an IP address
include: [preset:injections]  #! error: did you mean `injection`?
lists:
  tor: [exit.example]
  gptbot: [openai.example]  #! error: that crawler's IP addresses
  mail: {url: "mailto:a@b.example"}  #! error: not an http:// or https:// URL
  both: {file: a.txt, url: "http://a.example/"}  #! error: either `file` or `url`
  eager: {url: "http://a.example/", refresh: 0}  #! error: `refresh` must be at least 1s
exemptions:
  - {path: posts, field: form.a}  #! error: write a path
  - {path: /posts, field: content}  #! error: is not a valid field
  - {path: /posts, field: form.a, tags: [sqli]}  #! error: did you mean `sql`?
rules:
  - name: Tor
    source: tags.exists('tor')  #! error: `exit.example` is not an IP address
    action: block
