rules: []  #! error: cannot stand beside `domains`
domains:
  - name: example.com
    aliases: [www.example.com]
  - id: 1  #! error: another domain has the id 1
    name: WWW.example.com  #! error: named twice
  - name: https://example.org  #! error: not a host name
  - origin: http://app:99999  #! error: `name` is missing #! error: not an origin
