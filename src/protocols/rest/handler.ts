import type { Identity } from '../../auth/types.js';
import type { ParsedRequest, Reply } from '../../net/http/operation.js';

/** An operation's own work, for a caller who has its scope. What it throws becomes an error reply. */
export type Handler = (request: ParsedRequest, identity: Identity) => Reply | Promise<Reply>;
