# preset:behaviour challenges an IP address that guesses passwords, probes for pages
# or keeps sending injection attacks. A person at that address can pass the challenge.

x-rule-set:
  id: 3
  name: Behavioral WAF
  resource_slug: behavioral-waf
  group: Behavioral WAF
  description: Challenges an IP address that guesses passwords, probes for pages or keeps sending injection attacks.

rules:
  - name: Brute-force protection
    policy: brute-force
    description: Shows a captcha on the sign-in page to an IP address with many failed sign-ins.
    source: tags.all(['bruteforceattempt', 'signinpage'])
    action: captcha
  - name: Persistent brute force
    policy: persistent-brute-force
    description: Blocks sign-ins from an IP address that fails 200 times in ten minutes, even if it has solved a captcha.
    source: tags.all(['celwall-signinflood', 'signinattempt'])
    action: {block: {status_code: 429}}
  # Only different passwords count, so a client that sends none at first, or that keeps
  # sending an old one, is not guessing. Programs use this scheme, so there is no captcha.
  - name: Basic authentication guessing
    policy: basic-auth-guessing
    description: Blocks Basic authentication from an IP address whose passwords the origin keeps rejecting.
    source: >-
      request.limit_rate(tag='celwall-basicauth', status_list=[401], distinct=request.headers['Authorization'], interval='1m', requests=10)
      or request.limit_rate(tag='celwall-basicauth', status_list=[401], distinct=request.headers['Authorization'], interval='1h', requests=100)
    action: {block: {status_code: 429}}
  - name: Probing and forced browsing
    policy: probing
    description: Sends the handshake challenge to an IP address that requests many missing or forbidden pages.
    api_rate: 120
    source: tags.any(['multipleerrors', 'multipleforbiddenaccessattempts', 'scanner']) and not tags.exists('celwall-spared')
    action: handshake
  - name: Obfuscated attacks and zero-day mitigation
    policy: repeated-injection
    description: Shows a captcha to an IP address that has sent many injection attacks.
    api_rate: 120
    source: tags.exists('injectionattack') and not tags.exists('celwall-spared')
    action: captcha
  - name: Malicious activity
    policy: malicious-activity
    description: Shows a captcha to an IP address that your rules have tagged `maliciousactivity` three times.
    api_rate: 60
    source: tags.exists('celwall-repeatedabuse') and not tags.exists('celwall-spared')
    action: captcha
  - name: Repeated violations
    policy: repeated-violations
    description: Shows a captcha on every page to an IP address that keeps failing or ignoring challenges.
    enabled: false
    api_rate: 120
    source: tags.any(['multiplerepeatedviolations', 'multiplecaptchavalidationfails']) and not tags.exists('celwall-spared')
    action: captcha
  # Enabling this policy sets the session cookie for every visitor.
  - name: Shared sessions
    policy: shared-sessions
    description: Shows a captcha to a session that is used from many IP addresses or countries.
    enabled: false
    api_rate: 120
    source: tags.any(['ipswapper', 'multiplecountries']) and not tags.any(['ignoredautomation', 'legitimateactivity'])
    action: captcha

  # The rules below set tags. Each runs only if an enabled rule or policy reads its
  # tag. To override one, write your own rule that sets the same tag. Tags that only
  # presets use start with `celwall-`, so that you do not override one by accident.

  - name: Spared client
    source: tags.any(['ignoredautomation', 'legitimateactivity', 'loggedinuser', 'knownbot'])
    action: {tag: {tags: [celwall-spared]}}

  # Most rate limiters below count only these requests, so a page with broken images counts once.
  - name: Request for something other than a static file
    source: not request.is_static() and not tags.any(['ignoredautomation', 'legitimateactivity', 'loggedinuser'])
    action: {tag: {tags: [dynamicrequest]}}

  - name: Sign-in page
    source: >-
      (tags.any(['loginpage', 'authendpoint']) or request.path.matches('(?i)/((log-?in|sign[-_]?in)(\.(php|aspx?|jsp|do|html?|json))?/*(;.*)?|wp-login\.php(/.*)?)$'))
      and not tags.any(['ignoredautomation', 'legitimateactivity'])
    action: {tag: {tags: [signinpage]}}

  - name: Sign-in attempt
    source: >-
      tags.exists('signinpage') and request.method != 'OPTIONS'
      and (request.method not in ['GET', 'HEAD'] or tags.exists('authendpoint'))
    action: {tag: {tags: [signinattempt]}}

  - name: Request with a Basic password
    source: request.headers['Authorization'].matches('(?i)^basic') and not tags.any(['ignoredautomation', 'legitimateactivity'])
    action: {tag: {tags: [celwall-basicauth]}}

  # An API rejects a wrong password with a 4xx. A site such as WordPress shows the
  # form again with a 200, and redirects when the password is right.
  - name: Failed sign-in
    phase: header_filter
    source: >-
      tags.exists('signinattempt')
      and (response.status in [401, 403, 422]
        or response.status == 400 and tags.exists('authendpoint')
        or response.status == 200 and ('/wp-login.php' in request.path or 'text/html' in response.headers['Content-Type']))
    action: {tag: {tags: [failedsignin]}}

  - name: Successful sign-in
    phase: header_filter
    source: tags.exists('signinattempt') and response.status < 400 and not tags.exists('failedsignin')
    action: {tag: {tags: [celwall-signedin]}}

  # The first step of such a sign-in is answered with a form, and so looks like a failure.
  - name: Second step of a sign-in
    phase: header_filter
    source: >-
      request.method == 'POST' and response.status in [302, 303]
      and request.path.matches('(?i)(log-?in|sign[-_]?in)/.|\b(2fa|mfa|t?otp|two[-_]?(factor|step)|verify|code)\b')
      and not tags.exists('failedsignin') and not response.headers['Location'].matches('(?i)log-?in|sign[-_]?in')
    action: {tag: {tags: [celwall-signedin]}}

  # An office behind one IP address has many failed sign-ins, but also many successful ones.
  - name: Many successful sign-ins
    phase: header_filter
    source: request.limit_rate(tag='celwall-signedin', interval='10m', requests=4)
    action: {tag: {tags: [celwall-manysignins], duration: 10m}}

  - name: Several failed sign-ins
    phase: header_filter
    source: request.limit_rate(tag='failedsignin', interval='10m', requests=5) and not tags.exists('celwall-manysignins')
    action: {tag: {tags: [multiplefailedauthattempts], duration: 10m}}

  - name: Password guessing
    phase: header_filter
    source: >-
      request.limit_rate(tag='failedsignin', interval='10m', requests=15) and not tags.exists('celwall-manysignins')
      or request.limit_rate(tag='failedsignin', interval='1h', requests=100)
    action: {tag: {tags: [bruteforceattempt], duration: 1h}}

  - name: Flood of failed sign-ins
    phase: header_filter
    source: request.limit_rate(tag='failedsignin', interval='10m', requests=199)
    action: {tag: {tags: [celwall-signinflood], duration: 10m}}

  - name: Many different missing pages
    source: >-
      request.limit_rate(tag='dynamicrequest', status_list=[404], distinct=request.path, interval='2m', requests=30)
    action: {tag: {tags: [multipleerrors], duration: 15m}}

  - name: Client errors for many different pages
    source: >-
      request.limit_rate(tag='dynamicrequest', status_list=[400, 401, 403, 404, 405, 410, 422],
        distinct=request.path, interval='2m', requests=40)
    action: {tag: {tags: [multipleclienterrors], duration: 15m}}

  - name: Many different forbidden pages
    source: >-
      request.limit_rate(tag='dynamicrequest', status_list=[403], distinct=request.path, interval='2m', requests=20)
    action: {tag: {tags: [multipleforbiddenaccessattempts], duration: 15m}}

  - name: Many forbidden requests
    source: request.limit_rate(tag='dynamicrequest', status_list=[403], interval='1m', requests=30)
    action: {tag: {tags: [multipleforbiddenrequests], duration: 15m}}

  - name: Request from a script
    source: tags.exists('dynamicrequest') and request.is_ajax()
    action: {tag: {tags: [celwall-scriptrequest]}}

  - name: Many forbidden requests from scripts
    source: request.limit_rate(tag='celwall-scriptrequest', status_list=[403], interval='1m', requests=30)
    action: {tag: {tags: [multipleforbiddenajaxrequests], duration: 15m}}

  - name: Admin pages of products that the site does not run
    source: >-
      request.limit_rate(tag='dynamicrequest', status_list=[404], distinct=request.path, interval='10m', requests=4,
        path='(?i)/(wp-(login\.php|admin|includes|content/plugins)|xmlrpc\.php|administrator|user/login|sites/default|typo3|umbraco|bitrix|magento\w*|downloader|phpmyadmin|pma|adminer\.php|manager/html)(/|$)')
    action: {tag: {tags: [cmsscanner], duration: 1h}}

  - name: Probe for an exploit or a secret
    source: tags.any(['vuln', 'cfg', 'wps']) and not tags.any(['ignoredautomation', 'legitimateactivity', 'loggedinuser'])
    action: {tag: {tags: [celwall-probe]}}

  - name: Scanner
    source: request.limit_rate(tag='celwall-probe', distinct=request.path, interval='10m', requests=4)
    action: {tag: {tags: [scanner], duration: 1h}}

  - name: CMS scanner
    source: tags.exists('cmsscanner')
    action: {tag: {tags: [scanner]}}

  - name: Request with an injection
    source: >-
      tags.any(['sql', 'xss', 'lfi', 'rfi', 'shi', 'ssti', 'xxe', 'shs', 'cij', 'aps', 'rhi']) and tags.exists('dynamicrequest')
    action: {tag: {tags: [celwall-injection]}}

  - name: Several injections
    source: request.limit_rate(tag='celwall-injection', interval='10m', requests=4)
    action: {tag: {tags: [injectionattempt], duration: 15m}}

  # An author whose article causes a false positive retries a few times, but not twenty.
  - name: Many injections
    source: request.limit_rate(tag='celwall-injection', interval='10m', requests=19)
    action: {tag: {tags: [injectionattack], duration: 1h}}

  - &abuse
    name: Repeated malicious activity
    source: request.limit_rate(tag='maliciousactivity', interval='1h', requests=2)
    action: {tag: {tags: [celwall-repeatedabuse], duration: 1h}}
  - {<<: *abuse, name: "Repeated malicious activity, by the response", phase: header_filter}

  # These counts are per IP address, over ten minutes. One solved challenge is taken
  # as evidence that the client is a person.
  - name: Some wrong answers to captchas
    source: session.challenges_failed >= 3 and session.challenges_solved == 0
    action: {tag: {tags: [multiplefailedchallenges]}}

  - name: Many wrong answers to captchas
    source: session.challenges_failed >= 10
    action: {tag: {tags: [multiplecaptchavalidationfails]}}

  - name: Ignored challenges
    source: session.challenges_shown >= 10 and session.challenges_solved == 0
    action: {tag: {tags: [multipleconsecutivechallenges]}}

  - name: Many ignored challenges
    source: session.challenges_shown >= 30 and session.challenges_solved == 0
    action: {tag: {tags: [multiplerepeatedviolations]}}

  # These limits allow for a phone that switches between Wi-Fi and mobile data, and for
  # a VPN that adds a second country.
  - name: Session at many addresses
    source: session.id and request.limit_rate(scope='session', distinct=request.ip, interval='10m', requests=8)
    action: {tag: {tags: [ipswapper], duration: 1h, scope: session}}

  - name: Session in several countries
    source: session.id and request.limit_rate(scope='session', distinct=whois.country, interval='1h', requests=2)
    action: {tag: {tags: [multiplecountries], duration: 1h, scope: session}}

tests:
  - name: Guessing passwords gets a captcha, on the sign-in page only
    steps:
      - {request: &login {url: /login, body: password=a}, response: &wrong {status: 401}, repeat: 5, expect: {without_tags: [multiplefailedauthattempts]}}
      - {request: *login, response: *wrong, repeat: 10, expect: {action: pass, tags: [multiplefailedauthattempts], without_tags: [bruteforceattempt]}}
      - {request: *login, response: *wrong, expect: {action: pass, tags: [bruteforceattempt]}}
      - {request: *login, expect: {action: captcha, rule: Brute-force protection}}
      - {request: {url: /login}, expect: captcha}
      - {request: {url: /}, expect: pass}
      - {request: {url: /login, body: password=a, ip: 192.0.2.2}, expect: pass}
      - {wait: 61m, request: *login, expect: pass}
  - name: A solved captcha does not allow guessing without end
    steps:
      - {request: &solved {url: /login, body: password=a, passed: captcha}, response: *wrong, repeat: 200, expect: pass}
      - {request: *solved, expect: {status: 429, rule: Persistent brute force}}
  - name: An office whose people mistype and then get in is left alone
    steps:
      - {request: *login, response: {status: 302}, repeat: 10, every: 10s}
      - request: *login
        response: {headers: {Content-Type: text/html}}
        repeat: 30
        every: 10s
        expect: {action: pass, without_tags: [multiplefailedauthattempts, bruteforceattempt]}
  - name: Sign-ins in two steps are not failures
    steps:
      - {request: *login, response: {headers: {Content-Type: text/html}}, repeat: 10}
      - {request: {url: /login/2fa, body: code=1}, response: {status: 302}, repeat: 10}
      - {request: *login, response: {headers: {Content-Type: text/html}}, repeat: 20, expect: pass}
  - name: Guessing by Basic authentication is blocked, and an old password or none is not
    steps:
      - {request: {url: /dav/}, response: *wrong, repeat: 50, expect: pass}
      - {request: {headers: {Authorization: Basic old}}, response: *wrong, repeat: 50, expect: pass}
      - {request: {headers: {Authorization: "Basic {n}"}}, response: *wrong, repeat: 9, numbered: true, expect: pass}
      - {request: {headers: {Authorization: Basic next}}, expect: {status: 429, rule: Basic authentication guessing}}
      - {request: {url: /}, expect: pass}
  - name: A redirect that is tagged as a failure is no success
    steps:
      - {request: {<<: *login, tags: [failedsignin]}, response: {status: 302}, repeat: 16}
      - {request: *login, expect: captcha}
  - name: The reserved tags name other sign-in pages
    steps:
      - {request: {url: /enter, body: a=b}, response: *wrong, repeat: 20, expect: {without_tags: [bruteforceattempt]}}
      - {request: {url: /enter, body: a=b, tags: [loginpage]}, response: *wrong, repeat: 16}
      - {request: {url: /enter, tags: [loginpage]}, expect: captcha}
      - {request: &token {url: /token, body: a=b, ip: 192.0.2.2, tags: [authendpoint]}, response: {status: 400}, repeat: 16}
      - {request: *token, expect: captcha}
  - name: Probing for pages gets a browser check, which exempts known clients
    steps:
      - {request: {url: "/page{n}"}, response: &missing {status: 404}, repeat: 30, numbered: true, expect: pass}
      - {request: {url: /}, expect: {action: handshake, tags: [multipleerrors]}}
      - {request: {url: /, passed: handshake}, expect: pass}
      - {request: {url: /, tags: [loggedinuser]}, expect: pass}
      - {request: {url: /, headers: {User-Agent: Googlebot/2.1}, verified: true}, expect: pass}
      - {request: {url: "/other{n}", passed: handshake}, response: {status: 405}, repeat: 10, numbered: true}
      - {request: {url: /}, expect: {tags: [multipleclienterrors]}}
  - name: Broken images, and one dead link that a whole office follows, are left alone
    steps:
      - {request: {url: "/photos/{n}.jpg"}, response: *missing, repeat: 100, numbered: true}
      - {request: {url: /old-page}, response: *missing, repeat: 100}
      - {request: {url: /}, expect: {action: pass, without_tags: [multipleerrors, multipleclienterrors]}}
  - name: A signed-in person's missing pages are not held against the office
    steps:
      - {request: {url: "/doc{n}", tags: [loggedinuser]}, response: *missing, repeat: 50, numbered: true, expect: pass}
      - {request: {url: /}, expect: pass}
  - name: A link checker of yours is not counted
    steps:
      - {request: {url: "/a{n}", tags: [ignoredautomation]}, response: *missing, repeat: 50, numbered: true, expect: pass}
      - {request: {url: "/b{n}", tags: [legitimateactivity]}, response: *missing, repeat: 50, numbered: true, expect: pass}
      - {request: {url: /}, expect: {without_tags: [multipleerrors]}}
  - name: Trying many forbidden pages is noticed
    steps:
      - {request: {url: "/admin/{n}"}, response: &forbidden {status: 403}, repeat: 20, numbered: true, expect: pass}
      - {request: {url: /}, expect: {action: handshake, tags: [multipleforbiddenaccessattempts]}}
      - {request: &poll {url: /inbox, ip: 192.0.2.2, headers: {Sec-Fetch-Dest: empty}}, response: *forbidden, repeat: 30}
      - {request: *poll, expect: {action: pass, tags: [multipleforbiddenrequests, multipleforbiddenajaxrequests]}}
  - name: A tab that goes on polling after a sign-out is left alone
    request: *poll
    response: *forbidden
    repeat: 100
    every: 5s
    expect: {without_tags: [multipleforbiddenaccessattempts, multipleforbiddenrequests, multipleforbiddenajaxrequests]}
  - name: Looking for admin pages is scanning, unless the site has them
    steps:
      - {request: {url: "/wp-admin/page{n}.php"}, repeat: 20, numbered: true, expect: {without_tags: [cmsscanner, scanner]}}
      - {request: {url: /wp-login.php}, response: *missing, repeat: 3}
      - {request: {url: /administrator/}, response: *missing}
      - {request: {url: /phpmyadmin/}, response: *missing}
      - {request: {url: /user/login}, response: *missing, expect: pass}
      - {request: {url: /typo3/}, expect: {action: handshake, tags: [cmsscanner, scanner]}}
  - name: Looking for secrets is scanning
    steps:
      - {request: {url: "/app{n}/.env"}, repeat: 5, numbered: true}
      - {request: {url: /}, expect: {action: handshake, tags: [scanner]}}
  - name: Many injections earn a captcha, and an editor's few tries do not
    steps:
      - request: {url: /posts, body: "text=<script>alert(1)</script>"}
        repeat: 4
        expect: {without_tags: [injectionattempt, injectionattack]}
      - {request: {url: "/items?id={n}'+or+'1'='1"}, repeat: 15, numbered: true, expect: {action: pass, tags: [injectionattempt]}}
      - {request: {url: "/items?id=1'+or+'1'='1"}, expect: {tags: [injectionattack]}}
      - {request: {url: /}, expect: {action: captcha, rule: Obfuscated attacks and zero-day mitigation}}
  - name: The third request that is tagged as malicious gets a captcha
    steps:
      - {request: {tags: [maliciousactivity]}, repeat: 2, expect: pass}
      - {request: {url: /}, expect: pass}
      - {request: {tags: [maliciousactivity]}}
      - {request: {url: /}, expect: {rule: Malicious activity}}
  - name: Ignoring challenges is noticed, but the images of a challenged page do not count
    steps:
      - {request: {url: "/app{n}/.env"}, repeat: 5, numbered: true}
      - request: {url: /logo.png}
        repeat: 50
        expect: {action: handshake, without_tags: [multipleconsecutivechallenges, multiplerepeatedviolations]}
      - {request: {url: /}, repeat: 9}
      - {request: {url: /}, repeat: 20, expect: {action: handshake, tags: [multipleconsecutivechallenges]}}
      - {request: {url: /}, expect: {action: captcha, tags: [multiplerepeatedviolations]}}
  - name: A session that many addresses share gets a captcha
    steps:
      - {request: {session: stolen, ip: "198.51.100.{n}"}, repeat: 9, numbered: true, expect: pass}
      - {request: {session: stolen}, expect: {action: captcha, tags: [ipswapper]}}
      - {request: {session: other}, expect: pass}
  - name: So does a session in three countries
    steps:
      - {request: {country: DE}, repeat: 2}
      - {request: {country: BR}}
      - {request: {country: VN}, expect: {action: captcha, tags: [multiplecountries]}}
  - name: A phone that changes networks is left alone
    steps:
      - {request: {session: phone, ip: 192.0.2.1, country: DE}, repeat: 20}
      - {request: {session: phone, ip: "198.51.100.{n}", country: DE}, repeat: 3, numbered: true}
      - {request: {session: phone, ip: 203.0.113.1, country: NL}, expect: {without_tags: [ipswapper, multiplecountries]}}
