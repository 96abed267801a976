import type { Identity } from '../../auth/types.js';
import { HttpError } from '../../net/http/errors.js';
import { TENANT_HEADER } from './types.js';

/** A token can move while the page is open. What was counted in one tenant must not be purged in another. */
export function checkTenant(caller: Identity, headers: Readonly<Record<string, unknown>>): Identity {
  const shown = headers[TENANT_HEADER];
  if (shown === undefined || shown === encodeURIComponent(caller.tenant)) return caller;
  throw new HttpError(409, 'BAD_REQUEST', 'these credentials now belong to another tenant; nothing was done');
}
