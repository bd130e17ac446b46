# preset:wordpress lets WordPress editors and administrators save HTML, CSS and code while preset:injection is on.
#
# It contains only exemptions. Each lists fields that WordPress's own editing screens send. Comments, the
# site's search, the login form and plugin routes are still inspected. For a plugin, use `celwall tune`.

x-rule-set:
  description: Exempts the content that WordPress editors and administrators save from the injection policies.

exemptions:
  # The REST API with pretty permalinks. A `rest_route` parameter would override the path, and a `.php/` in the
  # path would run another script. PHP reads `rest.route` and `rest route` as `rest_route` too.
  - path: "*/wp-json/*"
    when: >-
      request.path.matches(r'^(/[\w-]+)*(/index\.php)?/wp-json/(batch/v1|wp/v2/(posts|pages|blocks|templates|template-parts|navigation|menu-items|widgets|widget-types|sidebars|global-styles|media|categories|tags|settings|search))(/[\w/-]*)?$')
      and not request.args.exists(name, name.matches('rest.route'))
    field: &editor_fields
      - json.content*
      - json.title*
      - json.excerpt*
      - json.caption*
      - json.description*
      - json.alt_text
      - json.meta.*
      - json.styles.*
      - json.settings.*
      - json.instance.*
      - json.form_data
      - json.requests.body.content*
      - json.requests.body.instance.*
      - query.search

  # The same routes with plain permalinks.
  - path: "*"
    when: >-
      request.path.matches(r'^(/[\w-]+)*/(index\.php)?$') and 'rest_route=' in request.query_params
      and request.args['rest_route'].matches(r'^/(batch/v1|wp/v2/(posts|pages|blocks|templates|template-parts|navigation|menu-items|widgets|widget-types|sidebars|global-styles|media|categories|tags|settings|search))(/[\w/-]*)?$')
      and not request.args.exists(name, name != 'rest_route' and name.matches('rest.route'))
    field: *editor_fields

  # The admin screens. WordPress checks the login before it runs any of these scripts. Under a prefix, the path may
  # be one that does not exist and falls through to index.php, so there only the editors' own fields are exempt.
  - path: /wp-admin/*
    when: >-
      request.path.matches(r'^/wp-admin/(post|comment|edit-tags|options|widgets|nav-menus|(network/)?(profile|user-edit|theme-editor|plugin-editor))\.php$')
    field: form.*
  - path: "*/wp-admin/*"
    when: >-
      request.path.matches(r'^(/[\w-]+)+/wp-admin/(post|comment|theme-editor|plugin-editor)\.php$')
      and not request.args.exists(name, name.matches('rest.route'))
    field: [form.content, form.excerpt, form.post_title, form.newcontent]
  - path: /wp-admin/*
    when: request.path.matches(r'^/wp-admin/(edit|edit-comments|edit-tags|upload|users|plugins)\.php$')
    field: [query.s, query._wp_http_referer, form._wp_http_referer]

  # admin-ajax.php also serves visitors, so only the fields of WordPress's own editing actions are exempt. PHP reads
  # ` action` as `action` too.
  - path: "*/wp-admin/admin-ajax.php"
    when: >-
      request.path.matches(r'^(/[\w-]+)*/wp-admin/admin-ajax\.php$')
      and request.args['action'] in ['heartbeat', 'inline-save', 'customize_save', 'save-widget', 'update-widget',
        'replyto-comment', 'edit-comment', 'edit-theme-plugin-file', 'save-attachment', 'parse-embed',
        'parse-media-shortcode', 'send-attachment-to-editor', 'add-meta', 'add-tag', 'inline-save-tax',
        'query-attachments']
      and not request.args.exists(name, name.matches(r'^ +action|^action\W|rest.route'))
    field:
      - form.data[wp_autosave]*
      - form.content
      - form.newcontent
      - form.post_title
      - form.customize_changeset_data
      - form.customized
      - form.widget-*
      - form.changes[*
      - form.shortcode
      - form.html
      - form.meta*
      - form.description
      - form.query[s]

  # The customiser previews unsaved changes by posting them to a page of the site.
  - path: "*"
    when: request.path.matches(r'^(/[\w-]+)*/?$') and 'customize_changeset_uuid' in request.args
    field: form.customized
