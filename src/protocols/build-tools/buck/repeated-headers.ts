// A fetch carries Buck's http_write_headers and then its http_read_headers, so a header that is in both comes twice.
// node:http keeps only the first Authorization, and joins the teams with a comma.
import type { IncomingMessage } from 'node:http';
import type { Middleware } from 'koa';
import { ANONYMOUS, isIdentity } from '../../../auth/identity.js';
import type { Authenticator } from '../../../auth/types.js';
import { mayUseTeam } from '../teams.js';

export const TEAM_HEADER = 'x-shoal-team';
/** What is left of credentials whose variable is not set. */
const BLANK_CREDENTIALS = /^(?:bearer|basic)?$/i;

/** Leaves one value of each header. The lane passes every request with a repeated header to koa. */
export function settleRepeats(auth: Authenticator): Middleware {
  return async ({ req: request }, next) => {
    const teams = valuesOf(request, TEAM_HEADER);
    if (teams.length > 1) request.headers[TEAM_HEADER] = teams.findLast(Boolean) ?? '';
    const credentials = valuesOf(request, 'authorization');
    if (credentials.length > 1) request.headers.authorization = await chooseCredentials(auth, request, credentials);
    return next();
  };
}

/** A proxy may have joined the two headers already. */
export function withoutRepeat(team: string): string {
  if (!team.includes(',')) return team;
  const [first, second, ...more] = team.split(',').map((part) => part.trim());
  return more.length === 0 && (first === second || first === '' || second === '') ? first || second : team;
}

function valuesOf({ rawHeaders }: IncomingMessage, name: string): string[] {
  return rawHeaders.filter((_, at) => at % 2 === 1 && rawHeaders[at - 1].toLowerCase() === name);
}

/** The write credentials if they may read the team, since a fetch then sees what was stored with them. Else the read ones. */
async function chooseCredentials(auth: Authenticator, request: IncomingMessage, sent: string[]): Promise<string> {
  const given = sent.filter((value) => !BLANK_CREDENTIALS.test(value));
  const [forWrites = '', forReads = forWrites] = given;
  if (forWrites === forReads || request.method === 'PUT') return forWrites;
  const verdict = await auth.identify({ ...request.headers, authorization: forWrites }, request.socket);
  if (!isIdentity(verdict) || verdict === ANONYMOUS || !verdict.scopes.includes('read')) return forReads;
  const team = withoutRepeat(String(request.headers[TEAM_HEADER] ?? ''));
  return team === '' || mayUseTeam(verdict, team) ? forWrites : forReads;
}
