import { DATABASE_COUNT } from '../../../base/ids.js';
import { CommandError, SYNTAX, wrongArity } from '../failures.js';
import type { Plan } from '../plan.js';
import { OK, Pairs, type Protocol, type Reply, Status, Verbatim } from '../reply.js';
import { DEFAULT_USER, type Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { integerOf, lower, OPTION_BYTES_MAX, shown } from './arguments.js';
import { forAnyCaller, type Specs } from './command.js';
import { REDIS_VERSION } from './server.js';

const PONG = new Status('PONG');
const NAME_BYTES_MAX = 1024;
/** Fields of CLIENT INFO without which redis-py fails. */
const UNCOUNTED = 'age idle sub psub qbuf qbuf-free argv-mem obl oll omem tot-mem'.split(' ');
const BAD_PROTOCOL = new CommandError('ERR Protocol version is not an integer or out of range');
const BAD_NAME = new CommandError('ERR Client names cannot contain spaces, newlines or special characters.');
const HELLO_NEEDS_AUTH = new CommandError(
  'NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time',
);

const addressOf = (host = '', port = 0): string => (host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`);

function nameOf(word: Buffer): Buffer | null {
  if (word.length > NAME_BYTES_MAX || word.some((byte) => byte < 0x21 || byte > 0x7e)) throw BAD_NAME;
  return word.length === 0 ? null : Buffer.from(Uint8Array.from(word).buffer);
}

async function hello(words: Words, session: Session): Promise<Reply> {
  const protocol = words.length > 1 ? Number(integerOf(words[1], BAD_PROTOCOL)) : session.protocol;
  if (protocol !== 2 && protocol !== 3) throw new CommandError('NOPROTO unsupported protocol version');
  for (let at = 2; at < words.length; at++) {
    const option = lower(words[at]);
    if (option === 'auth' && at + 2 < words.length) await session.signIn(words[++at], words[++at]);
    else if (option === 'setname' && at + 1 < words.length) session.name = nameOf(words[++at]);
    else throw new CommandError(`ERR Syntax error in HELLO option '${shown(words[at], OPTION_BYTES_MAX)}'`);
  }
  if (!session.identity) throw HELLO_NEEDS_AUTH;
  session.protocol = protocol as Protocol;
  const facts = { server: 'redis', version: REDIS_VERSION, proto: protocol, id: session.id, mode: 'standalone' };
  return new Pairs([...Object.entries(facts).flat(), 'role', 'master', 'modules', []]);
}

async function auth(words: Words, session: Session): Promise<Reply> {
  if (words.length > 3) throw SYNTAX;
  await session.signIn(words.length === 3 ? words[1] : DEFAULT_USER, words[words.length - 1]);
  return OK;
}

function ping(words: Words): Plan {
  if (words.length > 2) throw wrongArity('ping');
  return words[1] ?? PONG;
}

function select([, word]: Words, session: Session): Plan {
  const database = Number(integerOf(word));
  if (Math.abs(database + 0.5) > 2 ** 31) {
    throw new CommandError('ERR value is out of range, value must between -2147483648 and 2147483647');
  }
  if (database < 0 || database >= DATABASE_COUNT) throw new CommandError('ERR DB index is out of range');
  session.database = database;
  return OK;
}

function clientInfo(_words: Words, session: Session): Plan {
  const { id, socket, name, database, protocol } = session;
  const fields = {
    id,
    addr: addressOf(socket.remoteAddress, socket.remotePort),
    laddr: addressOf(socket.localAddress, socket.localPort),
    name: name ?? '',
    ...Object.fromEntries(UNCOUNTED.map((field) => [field, 0])),
    multi: -1,
    db: database,
    user: encodeURI(session.caller().id.toWellFormed()),
    resp: protocol,
  };
  const pairs = Object.entries(fields).map((field) => field.join('='));
  return new Verbatim(`${pairs.join(' ')}\n`);
}

function quit(_words: Words, session: Session): Plan {
  session.hasQuit = true;
  return OK;
}

async function reset(_words: Words, session: Session): Promise<Reply> {
  session.reset();
  await session.identify();
  return new Status('RESET');
}

export const connectionCommands: Specs = {
  hello: { arity: -1, scopes: 'none', metric: 'other', inTransaction: 'refused', plan: hello },
  auth: { arity: -2, scopes: 'none', metric: 'other', inTransaction: 'refused', plan: auth },
  quit: { arity: -1, scopes: 'none', metric: 'other', inTransaction: 'runs', plan: quit },
  reset: { arity: 1, scopes: 'none', metric: 'other', inTransaction: 'runs', plan: reset },
  ping: { ...forAnyCaller(-1, ping), isForScripts: true },
  echo: { ...forAnyCaller(2, ([, text]) => text), isForScripts: true },
  select: forAnyCaller(2, select),
  'client|id': forAnyCaller(2, (_words, { id }) => id),
  'client|info': forAnyCaller(2, clientInfo),
  'client|getname': forAnyCaller(2, (_words, { name }) => name),
  'client|setname': forAnyCaller(3, (words, session) => {
    session.name = nameOf(words[2]);
    return OK;
  }),
  // Clients name their library with it. Nothing here lists clients, so it is not kept.
  'client|setinfo': forAnyCaller(4, () => OK),
};
