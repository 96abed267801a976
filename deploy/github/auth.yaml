# The cluster's side of turbo.yml, for SHOAL_AUTH_CONFIG. Put your repository in place of acme/web.
oidc_issuers:
  # GitHub's tokens last five minutes, and builds often take longer.
  - { url: "https://token.actions.githubusercontent.com", audience: shoal, expiry_grace: 1h }
oidc_rules:
  - { claims: { repository: acme/web, ref: refs/heads/main, event_name: push }, scopes: [read, write], teams: [web] }
  - { claims: { repository: acme/web, event_name: pull_request }, scopes: [read], teams: [web] }
