// Claims as GitHub's reference on OpenID Connect lists them. There is no scope.
export function githubClaims(repository: string, event: string, ref = 'refs/heads/main') {
  const [owner, name] = repository.split('/');
  const isPullRequest = event.startsWith('pull_request');
  const now = Math.floor(Date.now() / 1000);
  return {
    sub: `repo:${owner}@11/${name}@22:${isPullRequest ? 'pull_request' : `ref:${ref}`}`,
    repository,
    repository_id: '22',
    repository_owner: owner,
    repository_owner_id: '11',
    event_name: event,
    ref: event === 'pull_request' ? 'refs/pull/7/merge' : ref,
    base_ref: isPullRequest ? 'main' : '',
    actor: 'dependabot[bot]',
    workflow: 'Build all',
    iat: now,
    nbf: now,
    exp: now + 300,
    scope: undefined,
    org: undefined,
  };
}
