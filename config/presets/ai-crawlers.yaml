# preset:ai-crawlers blocks the crawlers and fetchers of AI services, going by
# the name that they give. It does not stop one that poses as a browser.

x-rule-set:
  id: 103
  name: AI crawlers
  resource_slug: ai-crawlers
  group: AI crawlers
  description: Blocks the crawlers and fetchers of AI services, by the name that they give.

rules:
  # robots.txt stays open, so that they can learn not to come back.
  - name: Block AI crawlers
    policy: ai-crawlers
    description: Blocks them everywhere but on /robots.txt.
    source: tags.exists('aicrawler') and request.path != '/robots.txt'
    action: block

tests:
  - name: An AI crawler is blocked
    request: {url: /, headers: {User-Agent: "Mozilla/5.0 (compatible; GPTBot/1.2)"}}
    expect: {action: block, rule: Block AI crawlers}
  - name: It can read robots.txt
    request: {url: /robots.txt, headers: {User-Agent: "Mozilla/5.0 (compatible; GPTBot/1.2)"}}
    expect: pass
  - name: A search engine passes
    request: {url: /, headers: {User-Agent: "Mozilla/5.0 (compatible; Googlebot/2.1)"}}
    expect: pass
