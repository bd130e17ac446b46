# preset:owasp blocks attacks that can be detected in a single request or response.
#
# If a field causes a false positive, `celwall tune` prints an exemption for
# it. To try one policy without blocking: `policies: {csrf: monitor}`.

x-rule-set:
  id: 2
  name: WAF and OWASP top threats
  resource_slug: core-waf-owasp-top-threats
  group: WAF
  description: Blocks attacks that can be detected in a single request or response.

rules:
  - name: SQL injection
    policy: sql-injection
    description: Blocks a value that parses as a fragment of SQL.
    source: tags.exists('sql')
    action: block
  - name: Cross-site scripting (XSS)
    policy: xss
    description: Blocks a value that would run script in a page.
    source: tags.exists('xss')
    action: block
  - name: Shellshock exploit
    policy: shellshock
    description: Blocks a value that starts with a Bash function definition.
    source: tags.exists('shs')
    action: block
  - name: Remote file inclusion (RFI)
    policy: remote-file-inclusion
    description: Blocks a value that is the URL of a script on another server.
    source: tags.exists('rfi')
    action: block
  - name: Local file inclusion (LFI)
    policy: local-file-inclusion
    description: Blocks a value that contains path traversal or the path of a system file.
    source: tags.exists('lfi')
    action: block
  - name: Apache Struts exploit
    policy: apache-struts
    description: Blocks OGNL expressions.
    source: tags.exists('aps')
    action: block
  - name: Shell injection
    policy: shell-injection
    description: Blocks a value that appends a shell command.
    source: tags.exists('shi')
    action: block
  - name: Code injection
    policy: code-injection
    description: Blocks code that runs commands, and serialised PHP objects.
    source: tags.exists('cij')
    action: block
  - name: Server-side template injection
    policy: template-injection
    description: Blocks a template expression that runs code.
    source: tags.exists('ssti')
    action: block
  - name: XML External Entity (XXE)
    policy: xxe
    description: Blocks XML that declares an entity or loads another document.
    source: tags.exists('xxe')
    action: block
  - name: Protocol attack
    policy: protocol-attack
    description: Blocks a line break that would inject a header into the response (CRLF injection).
    source: tags.exists('rhi')
    action: block
  - name: Web shell execution prevention
    policy: web-shell
    description: Blocks the names of known web shells, and uploads of server-side scripts.
    source: tags.exists('wbs')
    action: block
  - name: Uninspected fields
    policy: uninspected
    description: Blocks a body that cannot be decoded, or that is crafted to be slow to inspect.
    source: tags.exists('uninspected')
    action: block
  - name: Common web application vulnerabilities
    policy: common-vulnerabilities
    description: Blocks the paths of well-known exploits, and of files that contain secrets.
    source: tags.any(['vuln', 'cfg', 'wps'])
    action: block
  # Other methods and content types, bearer tokens and X-Requested-With need a CORS
  # preflight, so they are not blocked. Sign-in and payment services legitimately
  # post to a callback URL. If the path of yours contains none of the words below,
  # tag its requests `ignorecsrf`.
  - name: Cross-site request forgery (CSRF)
    policy: csrf
    description: Blocks forms that a page on another site posts to this one.
    source: >-
      tags.exists('csrf') and request.method == 'POST'
      and request.headers['Content-Type'].matches('(?i)^($|text/plain|multipart/form-data|application/x-www-form-urlencoded)')
      and not request.headers['Authorization'].matches('(?i)^bearer ') and not request.headers['X-Requested-With'].matches('(?i)^XMLHttpRequest$')
      and not request.path.matches('(?i)[/_.-](saml2?|acs|sso|oidc|oauth2?|callback|return|signin-\w+)([/_.-]|$)')
    action: block
  - name: Open redirect
    policy: open-redirect
    description: Blocks a parameter such as `next` that points to another site.
    enabled: false
    source: tags.exists('ord')
    action: block
  # The next two policies buffer the start of every text response to inspect it.
  - name: Sensitive data exposure
    policy: sensitive-data
    description: Blocks a response with a private key, a database error or a stack trace.
    enabled: false
    phase: body_filter
    source: tags.exists('sde')
    action: block
  - name: Personally identifiable information
    policy: personal-data
    description: Blocks a response with card or social security numbers, or a list of contacts.
    enabled: false
    phase: body_filter
    source: tags.exists('pii')
    action: block

  # The rules below set tags. Each runs only if an enabled rule or policy reads its
  # tag. To override one, write your own rule that sets the same tag.

  # Browsers send Sec-Fetch-Site only over HTTPS. Without it, the Origin must be
  # the host, a parent domain or a subdomain. An Origin of `null` is ignored,
  # because a site's own forms send that under `Referrer-Policy: no-referrer`.
  - name: Cross-site request
    source: >-
      request.method not in ['GET', 'HEAD', 'OPTIONS'] and not tags.exists('ignorecsrf')
      and (request.headers['Sec-Fetch-Site'] == 'cross-site'
        or not request.headers['Sec-Fetch-Site'] and request.headers['Origin'].matches('^https?://[^/]')
          and not (request.headers['Origin'].replace('://', '.') + ':').contains('.' + request.host + ':')
          and not request.host.endsWith('.' + request.headers['Origin'].split('/')[2].split(':')[0]))
    action: {tag: {tags: [csrf]}}

  # OAuth's `redirect_uri` legitimately points to another site, so it is not checked.
  - name: Redirect to another site
    source: >-
      request.query_params.contains('=') and not tags.exists('ignoreopenredirect')
      and request.query_params.split('&').exists(pair,
        pair.matches(r'(?i)^(next|continue|goto|dest(ination)?|redir(ect)?([_-]?(to|url))?|return([_-]?(to|url|path))?|r?url)=\s*(https?:)?[/\\]{2}')
        and not (pair.split('=')[1].replace('https:', '').replace('http:', '') + '/').startsWith('//' + request.headers['Host'] + '/'))
    action: {tag: {tags: [ord]}}

  - name: Path of a known exploit
    source: >-
      request.path.matches('(?i)/(phpunit/.*eval-stdin\.php|_ignition/execute-solution|actuator/gateway/routes/.+)$')
      or request.path.matches('(?i)^/(wls-wsat/|boaform/|GponForm/|HNAP1|mgmt/tm/util/bash|remote/fgt_lang|cgi-bin/luci/;)')
      or request.uri.matches('(?i)^/autodiscover/autodiscover\.json\?[^&]*@[^&]*/(mapi|powershell|ews)')
      or request.path.matches('(?i)/(invoker/(JMX|EJB)InvokerServlet|uddiexplorer/SearchPublicRegistries\.jsp|(cgi-bin|php-cgi)/php-cgi(\.exe)?)$')
      or request.query_params.matches('(?i)^[-\x{ad}]d.*(allow_url_include|auto_prepend_file)=|think.app/invokefunction')
    action: {tag: {tags: [vuln]}}

  # Templates such as .env.example and files shown by a Git web UI are excluded.
  - name: Path of a secret file
    source: >-
      request.path.matches('(?i)/(\.(env(\.\w+)?|git|svn|hg|aws|ssh|htpasswd|npmrc|netrc|bash_history)|id_(rsa|ed25519)|WEB-INF)(/|$)|^/web\.config$')
      and not request.path.matches('^/api/v\d/(projects/.+/repository/files|repos/[^/]+/[^/]+/(contents|raw))/')
      and not request.path.matches('/\.env\.(example|sample|dist|template)$')
      and not request.path.matches('^(/[\w-][\w.-]*){2,}/(src/(branch|tag|commit)|blob|tree|raw|blame|commits)/[^/]+/')
    action: {tag: {tags: [cfg]}}

  - name: Attack on WordPress
    source: >-
      request.path.matches('(?i)^(/[\w-]+)?/(\.?wp-config\.php[.~_-].*|wp-content/(uploads/.*\.ph(p\d?|tml)|debug\.log))$')
      or request.path.matches('(?i)/wp-file-manager/lib/php/connector\.minimal\.php$')
      or request.query_params.matches('action=(revslider_show_image|duplicator_download)&.*\.\./')
    action: {tag: {tags: [wps]}}

  # A header that breaks HTTP's framing gets a 400 before any rule runs. Repeated
  # headers are joined with commas, so these patterns also detect duplicates.
  - name: Malformed standard header
    source: >-
      request.headers['Content-Type'] and not request.headers['Content-Type'].matches('^[\w!#$&^.+-]+/[\w!#$&^.+-]+\s*(;.*)?$')
      or request.headers['Range'] and not request.headers['Range'].matches('^[\w-]+=(\s*,?\s*\d*-\d*)+$')
      or request.headers['Max-Forwards'].matches('\D')
      or request.headers['Origin'].matches('[\s,]')
      or request.headers['Authorization'].matches('(?i), (basic|bearer) ')
    action: {tag: {tags: [invalidheaders]}}

  # Articles may quote stack traces, so a stack trace matches only in a 5xx response.
  - name: Secret or error in the response
    phase: body_filter
    source: >-
      not response.headers['Content-Type'].matches('^(image|video|audio|font)/|css|javascript|octet-stream|zip|pdf')
      and (response.body.matches('-----BEGIN ([A-Z]+ )?PRIVATE KEY-----\s*(.n)?[A-Za-z0-9+/]{40}')
        or response.body.matches('You have an error in your SQL syntax; check|SQLSTATE\[\w{5}\]|Unclosed quotation mark after the character string')
        or response.body.matches('<b>(Fatal error|Parse error|Warning)</b>: .* on line <b>\d+</b>')
        or response.status >= 500
        and response.body.matches('Traceback \(most recent call last\)|\sat [\w.$<>]+ ?\(.*\.(java|js):\d+|ORA-\d{5}|PG::\w+Error'))
    action: {tag: {tags: [sde]}}

  # A contact page may have a few email addresses or phone numbers, so five are needed
  # to match. A long number counts as a card number if its digits are grouped like
  # one, or if it follows a word such as `card`.
  - name: Personal data in the response
    phase: body_filter
    source: >-
      not response.headers['Content-Type'].matches('^(image|video|audio|font)/|css|javascript|octet-stream|zip|pdf')
      and (not tags.exists('ignoreccndetection')
        and response.body.matches('\b((4\d{3}|5[1-5]\d\d|6011)([ -]\d{4}){3}|3[47]\d\d[ -]\d{6}[ -]\d{5})\b|(?i:card|\bcc|\bpan)\D{0,30}\b(4\d{15}|5[1-5]\d{14}|3[47]\d{13})\b')
        or not tags.exists('ignoressndetection')
        and response.body.matches('(^|[^\w-])(00[1-9]|0[1-9]\d|[1-8]\d\d)-(0[1-9]|[1-9]\d)-\d{4}($|[^\w-])')
        or not tags.exists('ignoreemailaddressdetection')
        and response.body.matches('(?s)(\w@[a-zA-Z][\w-]*\.[a-zA-Z]{2}.*){5}')
        or not tags.exists('ignorephonenumberdetection')
        and response.body.matches('(?s)(\+[1-9][\d ()-]{8,16}\d.*){5}'))
    action: {tag: {tags: [pii]}}

tests:
  - name: Ordinary text passes
    request: {method: POST, url: "/search?q=O'Brien+%26+Sons", body: "note=Select+a+size%2C+or+ask+us"}
    expect: pass
  - name: Each kind of injection is blocked
    steps:
      - {request: {url: "/items?id=1'+or+'1'='1"}, expect: {rule: SQL injection}}
      - {request: {url: /, body: "name=<script>alert(1)</script>"}, expect: {rule: Cross-site scripting (XSS)}}
      - {request: {url: /, headers: {X-Id: "() { :; }"}}, expect: {rule: Shellshock exploit}}
      - {request: {url: "/?page=http://192.0.2.9/a.txt?"}, expect: {rule: Remote file inclusion (RFI)}}
      - {request: {url: "/?page=../../etc/passwd"}, expect: {rule: Local file inclusion (LFI)}}
      - {request: {url: "/?a=@ognl.OgnlContext@DEFAULT"}, expect: {rule: Apache Struts exploit}}
      - {request: {url: "/ping?host=192.0.2.1;whoami"}, expect: {rule: Shell injection}}
      - {request: {url: "/?a=phpinfo()"}, expect: {rule: Code injection}}
      - {request: {url: /, body: "name={{7*7}}"}, expect: {rule: Server-side template injection}}
      - request: {url: /, headers: {Content-Type: text/xml}, body: <!DOCTYPE a SYSTEM "http://192.0.2.1/"><a/>}
        expect: {rule: XML External Entity (XXE)}
      - {request: {url: "/?lang=en%0d%0aSet-Cookie:a"}, expect: {rule: Protocol attack}}
      - {request: {url: /uploads/c99.php}, expect: {rule: Web shell execution prevention}}
  - name: A form that cannot be decoded is blocked
    request: {url: /, headers: {Content-Encoding: compress}, body: a=b}
    expect: {action: block, rule: Uninspected fields}
  - name: A form from another site is blocked, and the site's own is not
    steps:
      - request: {url: /transfer, body: to=me, headers: {Sec-Fetch-Site: cross-site}}
        expect: {action: block, tags: [csrf]}
      - request: {url: "http://shop.example/transfer", body: to=me, headers: {Origin: "http://notshop.example"}}
        expect: {action: block, tags: [csrf]}
      - {request: {url: /transfer, body: to=me, headers: {Origin: "null"}}, expect: {without_tags: [csrf]}}
      - request: {url: /transfer, body: to=me, headers: {Sec-Fetch-Site: same-site, Origin: "https://www.shop.example"}}
        expect: {without_tags: [csrf]}
      - request: {url: "http://shop.example:8080/transfer", body: to=me, headers: {Origin: "http://shop.example:8080"}}
        expect: {without_tags: [csrf]}
      - request: {url: "http://www.shop.example/transfer", body: to=me, headers: {Origin: "http://shop.example"}}
        expect: {without_tags: [csrf]}
      - {request: {url: /webhook, body: paid=1}, expect: {without_tags: [csrf]}}
      - {request: {url: /, headers: {Sec-Fetch-Site: cross-site}}, expect: {without_tags: [csrf]}}
  - name: Other sites may post where they are expected to
    steps:
      - {request: {url: /saml/acs, body: a=b, headers: {Sec-Fetch-Site: cross-site}}, expect: pass}
      - {request: {url: /v1/cart, body: "{}", headers: {Sec-Fetch-Site: cross-site, Content-Type: application/json}}, expect: pass}
      - {request: {url: /v1/files, method: POST, headers: {Sec-Fetch-Site: cross-site, Authorization: Bearer a}}, expect: pass}
      - request: {url: /paid, body: a=b, headers: {Sec-Fetch-Site: cross-site}, tags: [ignorecsrf]}
        expect: {without_tags: [csrf]}
  - name: A redirect may not leave the site
    steps:
      - {request: {url: "https://shop.example/login?next=https://other.example/"}, expect: {action: block, tags: [ord]}}
      - {request: {url: "https://shop.example/login?a=b&returnUrl=//shop.example.other.example"}, expect: {tags: [ord]}}
      - {request: {url: "https://shop.example/login?next=https://shop.example@other.example/"}, expect: {tags: [ord]}}
      - {request: {url: "https://shop.example/login?next=https://shop.example/cart"}, expect: {without_tags: [ord]}}
      - {request: {url: "https://shop.example/login?next=/cart"}, expect: {without_tags: [ord]}}
      - {request: {url: "/out?url=https://other.example/", tags: [ignoreopenredirect]}, expect: {without_tags: [ord]}}
  - name: The paths of exploits and secrets are blocked, and pages about them are not
    steps:
      - {request: {url: /vendor/phpunit/phpunit/src/Util/PHP/eval-stdin.php}, expect: {action: block, tags: [vuln]}}
      - {request: {url: "/docs/phpunit?q=allow_url_include"}, expect: {without_tags: [vuln]}}
      - {request: {url: "/autodiscover/autodiscover.json?@other.example/mapi/nspi/"}, expect: {tags: [vuln]}}
      - {request: {url: "/autodiscover/autodiscover.json/v1.0/anna@shop.example?Protocol=Ews"}, expect: pass}
      - {request: {url: /tags/php-cgi}, expect: pass}
      - {request: {url: /web.config}, expect: {tags: [cfg]}}
      - {request: {url: /wiki/Web.config}, expect: pass}
      - {request: {url: /api/v4/projects/1/repository/files/.npmrc/raw}, expect: pass}
      - {request: {url: /app/.git/config}, expect: {action: block, tags: [cfg]}}
      - {request: {url: /team/repo/-/blob/main/.npmrc}, expect: {without_tags: [cfg]}}
      - {request: {url: /wp-config.php.bak}, expect: {action: block, tags: [wps]}}
      - {request: {url: /wp-content/uploads/2026/01/photo.jpg}, expect: {without_tags: [wps]}}
  - name: Malformed headers are tagged
    steps:
      - {request: {headers: {Content-Type: [text/plain, application/json]}}, expect: {tags: [invalidheaders]}}
      - {request: {headers: {Range: bytes=a-b}}, expect: {tags: [invalidheaders]}}
      - request: {headers: {Content-Type: 'multipart/form-data; boundary="a,b"', Range: "bytes=0-99, -5"}}
        expect: {without_tags: [invalidheaders]}
  - name: An error page may not show a stack trace, and an article may
    steps:
      - {request: {url: /}, response: {status: 500, body: "Traceback (most recent call last):"}, expect: {action: block, tags: [sde]}}
      - {request: {url: /}, response: {body: "SQLSTATE[42000]: Syntax error"}, expect: {tags: [sde]}}
      - {request: {url: /}, response: {body: "Traceback (most recent call last):"}, expect: {without_tags: [sde]}}
  - name: Personal data is blocked, unless the page is meant to show it
    steps:
      - {request: {url: /}, response: &card {body: '{"card": "4111111111111111"}'}, expect: {action: block, tags: [pii]}}
      - {request: {tags: [ignoreccndetection]}, response: *card, expect: {without_tags: [pii]}}
      - {request: {url: /}, response: &ssn {body: "SSN 219-09-9999"}, expect: {tags: [pii]}}
      - {request: {tags: [ignoressndetection]}, response: *ssn, expect: {without_tags: [pii]}}
      - {request: {url: /}, response: &emails {body: "a@x.test b@x.test c@x.test d@x.test e@x.test"}, expect: {tags: [pii]}}
      - {request: {tags: [ignoreemailaddressdetection]}, response: *emails, expect: {without_tags: [pii]}}
      - request: {url: /}
        response: &phones {body: "+1 202 555 0101, +1 202 555 0102, +1 202 555 0103, +1 202 555 0104, +1 202 555 0105"}
        expect: {tags: [pii]}
      - {request: {tags: [ignorephonenumberdetection]}, response: *phones, expect: {without_tags: [pii]}}
      - request: {url: /contact}
        response: {body: "Order 4111111111111111 of 2026-01-15. Write to help@x.test, or call +1 202 555 0101."}
        expect: {without_tags: [pii]}
