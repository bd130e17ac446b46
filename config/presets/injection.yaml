# preset:injection blocks the common kinds of injection, in any field of a request.
#
# When it blocks something ordinary, the event's `detections` names the field.
# `celwall tune` turns such events into exemptions, or you can write one. The
# field stays guarded on every other path:
#
#   exemptions:
#     - {path: /admin/posts/*, field: form.content, tags: [xss]}

rules:
  - name: Block SQL injection
    source: tags.exists('sql')
    action: block
  - name: Block cross-site scripting
    source: tags.exists('xss')
    action: block
  - name: Block file inclusion
    source: tags.any(['lfi', 'rfi'])
    action: block
  - name: Block command injection
    source: tags.any(['shi', 'shs', 'ssti'])
    action: block
  - name: Block XML entities
    source: tags.exists('xxe')
    action: block
  # Such a request has fields beyond `limits.inspect_body`, or fields that cannot be decoded.
  - name: Log uninspected fields
    source: tags.exists('uninspected')
    action: monitor

tests:
  - name: Ordinary text passes
    request: {method: POST, url: "/search?q=O'Brien+%26+Sons", body: "note=Select+a+size%2C+or+ask+us"}
    expect: pass
  - name: A tautology in the query is blocked
    request: {url: "/items?id=1'+or+'1'='1"}
    expect: {action: block, rule: Block SQL injection}
  - name: Script in JSON is blocked
    request: {method: POST, url: /api, headers: {Content-Type: application/json}, body: '{"name": "<script>alert(1)</script>"}'}
    expect: {action: block, rule: Block cross-site scripting}
  - name: Path traversal is blocked
    request: {url: "/view?page=../../etc/passwd"}
    expect: {action: block, rule: Block file inclusion}
  - name: An appended command is blocked
    request: {url: "/ping?host=192.0.2.1;whoami"}
    expect: {action: block, rule: Block command injection}
  - name: An external entity is blocked
    request:
      method: POST
      url: /import
      headers: {Content-Type: text/xml}
      body: <!DOCTYPE a [<!ENTITY b SYSTEM "http://192.0.2.1/">]><a>&b;</a>
    expect: {action: block, rule: Block XML entities}
  - name: A form that cannot be decoded is logged
    request: {method: POST, url: /, headers: {Content-Type: application/x-www-form-urlencoded, Content-Encoding: compress}, body: a=b}
    expect: {action: pass, rule: Log uninspected fields}
