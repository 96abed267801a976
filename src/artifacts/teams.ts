import { UnavailableError } from '../base/errors.js';
import { type Artifacts, LIST_LIMIT_MAX } from './types.js';

/** A page costs every member a scan, and gets past one team at least. */
const PAGES_MAX = 100;

/** The teams that hold artifacts of one kind, in order. It gives up on the rest if it is late or the node is busy. */
export async function teamsHolding(
  artifacts: Pick<Artifacts, 'list'>,
  tenant: string,
  kind: string,
  isLate: () => boolean,
): Promise<string[]> {
  const teams = new Set<string>();
  let after: string | undefined;
  for (let pages = 0; pages < PAGES_MAX && !isLate(); pages++) {
    const page = await artifacts.list({ tenant, kind, after, limit: LIST_LIMIT_MAX }).catch((error) => {
      if (!(error instanceof UnavailableError)) throw error;
    });
    if (!page) break;
    for (const { name } of page.artifacts) teams.add(name.team);
    if (page.next === undefined) break;
    const last = page.artifacts.at(-1)?.name.team;
    after = last === undefined ? page.next : cursorPast(kind, last);
  }
  return [...teams];
}

/** A cursor is an id without its tenant. Ids have a NUL after the team, so this one sorts just after all of the team's. */
function cursorPast(kind: string, team: string): string {
  return Buffer.from(`${kind}\0${team}\x01`).toString('base64url');
}
