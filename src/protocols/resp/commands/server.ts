// What clients ask about the server, to choose how they talk to it.
import { createHash } from 'node:crypto';
import { DATABASE_COUNT } from '../../../base/ids.js';
import { CommandError } from '../failures.js';
import { compileGlob } from '../glob.js';
import type { Plan } from '../plan.js';
import { Pairs, Verbatim } from '../reply.js';
import type { NodeFacts } from '../services.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { lower } from './arguments.js';
import type { Specs } from './command.js';

/** The release whose commands and errors these follow. */
export const REDIS_VERSION = '7.0.15';
/** The nearest of Redis's names: any key may be evicted. */
const POLICY = 'allkeys-lru';
const CONFIG_PATTERNS_MAX = 64;
const TOO_MANY_PATTERNS = new CommandError(`ERR ask about at most ${CONFIG_PATTERNS_MAX} settings at a time`);

type Section = Readonly<Record<string, string | number>>;

function openSections({ nodeId, version, port, uptimeMs }: NodeFacts): Record<string, Section> {
  return {
    Server: {
      redis_version: REDIS_VERSION,
      redis_mode: 'standalone',
      shoal_version: version,
      run_id: createHash('sha1').update(`${nodeId} ${performance.timeOrigin}`).digest('hex'),
      tcp_port: port,
      uptime_in_seconds: Math.floor(uptimeMs / 1000),
    },
    Persistence: { loading: 0 },
    Replication: { role: 'master', connected_slaves: 0 },
    Cluster: { cluster_enabled: 0 },
  };
}

/** As in the metrics, these are for callers who may read. */
function measuredSections(facts: NodeFacts): Record<string, Section> {
  return {
    Clients: { connected_clients: facts.connections },
    Memory: {
      used_memory: facts.usedBytes,
      used_memory_rss: facts.residentBytes,
      maxmemory: facts.maxBytes,
      maxmemory_policy: POLICY,
    },
    Stats: {
      total_commands_processed: facts.commands,
      keyspace_hits: facts.hits,
      keyspace_misses: facts.misses,
      expired_keys: facts.expired,
      evicted_keys: facts.evicted,
    },
    // Counting a database's keys takes a walk, which DBSIZE makes.
    Keyspace: {},
  };
}

function info(words: Words, session: Session): Plan {
  const facts = session.services.facts();
  const asked = words.slice(1).map(lower);
  const isAll = asked.length === 0 || asked.some((name) => /^(all|default|everything)$/.test(name));
  const sections = { ...openSections(facts), ...(session.caller().scopes.includes('read') && measuredSections(facts)) };
  const texts = Object.entries(sections)
    .filter(([title]) => isAll || asked.includes(title.toLowerCase()))
    .map(([title, fields]) =>
      [`# ${title}`, ...Object.entries(fields).map((field) => field.join(':')), ''].join('\r\n'),
    );
  return new Verbatim(texts.join('\r\n'));
}

function configGet(words: Words, { services }: Session): Plan {
  const settings = {
    appendonly: 'no',
    'cluster-enabled': 'no',
    databases: DATABASE_COUNT,
    maxmemory: services.facts().maxBytes,
    'maxmemory-policy': POLICY,
    'notify-keyspace-events': '',
    'proto-max-bulk-len': services.valueBytesMax,
    'replica-read-only': 'yes',
    save: '',
    'slave-read-only': 'yes',
    timeout: 0,
  };
  if (words.length > 2 + CONFIG_PATTERNS_MAX) throw TOO_MANY_PATTERNS;
  const patterns = words.slice(2).map((word) => ({ word, matches: compileGlob(Buffer.from(lower(word), 'latin1')) }));
  const found = Object.entries(settings).flatMap(([name, value]) => {
    const word = patterns.find(({ matches }) => matches(Buffer.from(name)))?.word;
    // A plain name comes back as it was spelt.
    return word ? [lower(word) === name ? word : name, String(value)] : [];
  });
  return new Pairs(found);
}

function time(): Plan {
  const nowMs = Date.now();
  return [String(Math.floor(nowMs / 1000)), String((nowMs % 1000) * 1000)];
}

export const serverCommands: Specs = {
  info: { arity: -1, scopes: [], metric: 'other', plan: info },
  'config|get': { arity: -3, scopes: [], metric: 'other', plan: configGet },
  time: { arity: 1, scopes: [], metric: 'other', isForScripts: true, plan: time },
  role: { arity: 1, scopes: [], metric: 'other', plan: () => ['master', 0, []] },
};
