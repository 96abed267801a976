# Builds with Turborepo and a shoal cluster, with no stored secret. Copy it to .github/workflows, and set the
# repository variable SHOAL_URL to the cluster's https address. auth.yaml, beside this file, is the cluster's side.
name: Build

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read
  id-token: write

jobs:
  build:
    runs-on: ubuntu-latest
    # No longer than expiry_grace in auth.yaml, since turbo never renews its token.
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - run: npm ci
      - name: Build
        env:
          TURBO_API: ${{ vars.SHOAL_URL }}
          TURBO_TEAM: web
          TURBO_CACHE: ${{ github.event_name == 'push' && 'local:rw,remote:rw' || 'local:rw,remote:r' }}
        shell: bash
        run: |
          # A pull request from a fork gets no token. It builds without the cache, as a job does whose request fails.
          if [ -n "${ACTIONS_ID_TOKEN_REQUEST_URL:-}" ] && TURBO_TOKEN=$(
            curl --silent --show-error --fail --max-time 20 --retry 2 \
              --header "Authorization: Bearer $ACTIONS_ID_TOKEN_REQUEST_TOKEN" \
              "$ACTIONS_ID_TOKEN_REQUEST_URL&audience=shoal" |
              node --print 'JSON.parse(fs.readFileSync(0)).value'
          ); then
            echo "::add-mask::$TURBO_TOKEN"
            export TURBO_TOKEN
          else
            echo "::notice::No OIDC token, so this build does not use the remote cache"
          fi
          npx turbo run build
