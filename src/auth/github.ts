// GitHub Actions signs tokens for every account's workflows, with any audience that they ask for.
import type { Claims } from './claims.js';

const ISSUER = /^https:\/\/token\.actions\.githubusercontent\.com\/?$/i;
const WHOLE = /^[^*]+$/;
/** `acme/*` does, and `acme*` also takes in `acme-lookalike/web`. */
const STARTS_WITH_OWNER = /^[^*/]+\//;
/** The values that fix whose workflow it is, by claim. `job_workflow_ref` does not: anyone may call a public workflow. */
const OWNER_CLAIMS = new Map([
  ['repository', STARTS_WITH_OWNER],
  ['workflow_ref', STARTS_WITH_OWNER],
  ['repository_id', WHOLE],
  ['repository_owner', WHOLE],
  ['repository_owner_id', WHOLE],
  ['enterprise', WHOLE],
  ['enterprise_id', WHOLE],
  // Newer subjects are like repo:acme@123/web@456:pull_request, and an owner can choose other parts.
  ['sub', /^(repo|repository_owner|repository_owner_id|repository_id):[^*/@:]+([/@:]|$)/],
]);
/** Anyone can start these in a public repository, and their `ref` is still the default branch. */
const OUTSIDERS_EVENTS = [
  'pull_request_target',
  'workflow_run',
  'issues',
  'issue_comment',
  'discussion',
  'discussion_comment',
  'gollum',
  'fork',
  'watch',
];

type Wanted = ReadonlyMap<string, readonly string[]>;

/** Whether a rule that wants these claims would let in the workflows of strangers. */
export function admitsAnyOwner(issuer: string, wanted: Wanted): boolean {
  if (!ISSUER.test(issuer)) return false;
  return ![...wanted].some(([name, globs]) => globs.every((glob) => OWNER_CLAIMS.get(name)?.test(glob)));
}

/** A workflow file says `main` where its token says `refs/heads/main`. */
export function hasShortRef(issuer: string, wanted: Wanted): boolean {
  const isShort = (glob: string): boolean => !glob.startsWith('refs/') && !/^(refs)?\*/.test(glob);
  return ISSUER.test(issuer) && (wanted.get('ref')?.some(isShort) ?? false);
}

/** The token's event, if an outsider may have started it and the rule does not spell it out. */
export function unnamedRiskyEvent(claims: Claims, wanted: Wanted): string | undefined {
  const event = OUTSIDERS_EVENTS.find((each) => each === claims.event_name);
  return event !== undefined && wanted.get('event_name')?.includes(event) ? undefined : event;
}
