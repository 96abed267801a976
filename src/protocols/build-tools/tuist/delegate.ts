import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Runtime } from '../../../base/runtime.js';
import { type Action, accountOf, type Finding, findIn, grantsOf } from './grants.js';
import type { ServerAnswer, TuistServer } from './server.js';
import { cacheTokenIn, type TokenKeys, verifiedClaims } from './tokens.js';

/** How long the server's word on a project that it lists is kept. */
const LONG_MS = 600_000;
/** For a refusal that may soon be lifted, and for a decision made while the server is down. */
const SHORT_MS = 3000;
/** While the server is down, an answer up to this old still counts. */
const FALLBACK_MS = 1_500_000;
const DECISIONS_MAX = 10_000;
const FALLBACKS_PER_TOKEN_MAX = 256;
const EXPIRED = { status: 401, message: 'this cache token has expired' };
const UNCHECKED = {
  status: 401,
  message:
    'this node cannot check this cache token: it needs SHOAL_TUIST_CLIENT_ID and SHOAL_TUIST_CLIENT_SECRET, or the key that signed it in SHOAL_TUIST_JWT_PUBLIC_KEY',
};

export interface Question {
  /** The whole header, which starts with the scheme `Bearer`. */
  authorization: string;
  /** `account/project`, in lower case. */
  project: string;
  action: Action;
  requestId: string | undefined;
}

export type Decision = 'allowed' | { status: number; message: string };

interface Ruling {
  decision: Decision;
  keepMs: number;
}

interface Kept {
  decision: Decision;
  untilMs: number;
}

const tokenIn = (authorization: string): string => authorization.slice('Bearer'.length).trim();

function decisionOf(finding: Finding, project: string): Decision {
  if (finding === 'allowed') return finding;
  if (finding === 'unpaid') return { status: 402, message: `the account ${accountOf(project)} is out of Tuist quota` };
  return { status: 403, message: `this token may ${finding === 'read-only' ? 'only read' : 'not use'} ${project}` };
}

/** Decides on Tuist's own tokens: by a kept decision, else by their claims, else by asking the server. */
export class Delegate {
  private readonly decisions = new LRUCache<string, Kept>({ max: DECISIONS_MAX });
  /** The server's lasting decisions, for its outages: by token, then by action and project. */
  private readonly fallbacks = new LRUCache<string, ReadonlyMap<string, Kept>>({
    maxSize: DECISIONS_MAX,
    sizeCalculation: (kept) => Math.max(1, kept.size),
  });

  constructor(
    private readonly server: Pick<TuistServer, 'ask' | 'introspects'>,
    private readonly keys: TokenKeys,
    private readonly clock: Pick<Runtime, 'nowMs' | 'wallUs'>,
  ) {}

  async decide(question: Question): Promise<Decision> {
    const token = hash('sha256', question.authorization, 'base64');
    const subject = hash('sha256', `${question.action} ${question.project}`, 'base64');
    const kept = this.decisions.get(token + subject);
    if (kept && this.clock.nowMs() < kept.untilMs) return kept.decision;
    const { decision, keepMs } = (await this.byClaims(question)) ?? (await this.byServer(question, token, subject));
    if (keepMs > 0) this.decisions.set(token + subject, { decision, untilMs: this.clock.nowMs() + keepMs });
    return decision;
  }

  /** Undefined leaves it to the server. */
  private async byClaims({ authorization, project, action }: Question): Promise<Ruling | undefined> {
    const claims = await verifiedClaims(tokenIn(authorization), this.keys, new Date(this.clock.wallUs() / 1000));
    if (!claims) return undefined;
    const grants = grantsOf(claims.cache_grants, claims.projects, claims.cache_payment_required);
    const finding = findIn(grants, project, action);
    const decision = decisionOf(finding, project);
    if (finding === 'allowed') {
      return { decision, keepMs: Math.min(LONG_MS, (claims.exp ?? Infinity) * 1000 - this.clock.wallUs() / 1000) };
    }
    const isFinal = grants.byAction !== undefined && (finding !== 'unlisted' || claims.typ === 'cache');
    return isFinal ? { decision, keepMs: SHORT_MS } : undefined;
  }

  /** A decision about a cache token is never kept past the token's expiry, not even in an outage. */
  private async byServer(question: Question, token: string, subject: string): Promise<Ruling> {
    const sent = tokenIn(question.authorization);
    const cacheToken = cacheTokenIn(sent);
    const lifeMs = (): number => (cacheToken?.expiresAtMs ?? Infinity) - this.clock.wallUs() / 1000;
    if (lifeMs() <= 0) return { decision: EXPIRED, keepMs: SHORT_MS };
    const answer = await this.server.ask({
      token: sent,
      isCacheToken: cacheToken !== undefined,
      requestId: question.requestId,
    });
    if (answer === 401 && cacheToken && !this.server.introspects) return { decision: UNCHECKED, keepMs: SHORT_MS };
    const { decision, keepMs } = this.byAnswer(answer, question, token, subject);
    return { decision, keepMs: Math.min(keepMs, lifeMs()) };
  }

  private byAnswer(answer: ServerAnswer, question: Question, token: string, subject: string): Ruling {
    if (answer === 'down') return this.byFallback(token, subject);
    if (typeof answer === 'number') {
      if (answer === 401) this.fallbacks.delete(token);
      if (answer === 403) this.setFallback(token, subject, undefined);
      const decision = { status: answer, message: `the Tuist server answered ${answer} for this token` };
      return { decision, keepMs: answer === 401 || answer === 403 ? SHORT_MS : 0 };
    }
    const finding = findIn(answer, question.project, question.action);
    const decision = decisionOf(finding, question.project);
    const isLasting = finding === 'allowed' || finding === 'read-only';
    this.setFallback(token, subject, isLasting ? decision : undefined);
    return { decision, keepMs: isLasting ? LONG_MS : SHORT_MS };
  }

  private byFallback(token: string, subject: string): Ruling {
    const kept = this.fallbacks.get(token)?.get(subject);
    const leftMs = kept ? kept.untilMs - this.clock.nowMs() : 0;
    if (kept && leftMs > 0) return { decision: kept.decision, keepMs: Math.min(SHORT_MS, leftMs) };
    return { decision: { status: 503, message: 'the Tuist server could not be asked about this token' }, keepMs: 0 };
  }

  /** With no decision it drops the old one, so that an outage does not give back what the server took away. */
  private setFallback(token: string, subject: string, decision: Decision | undefined): void {
    const kept = [...(this.fallbacks.get(token) ?? [])].filter(([other]) => other !== subject);
    if (decision) kept.push([subject, { decision, untilMs: this.clock.nowMs() + FALLBACK_MS }]);
    if (kept.length === 0) this.fallbacks.delete(token);
    else this.fallbacks.set(token, new Map(kept.slice(-FALLBACKS_PER_TOKEN_MAX)));
  }
}
