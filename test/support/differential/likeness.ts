// When two replies count as the same: always if their bytes are, and otherwise only as this table allows.
import { DURATION_MS_MAX } from '../../../src/settings/duration.js';
import type { Command } from './words.js';

/** A reply with nothing left out. `line` is its first, with the type. */
export interface Tree {
  line: string;
  text?: string;
  items?: Tree[];
}

type Rule = (ours: Tree, theirs: Tree, command: Command) => boolean;

/** Between the two servers' replies, on a busy machine. Times that the steps give lie 1,000 s apart. */
const CLOCK_SLACK_MS = 30_000;

export function treeOf(bytes: Buffer): Tree {
  let at = 0;
  function next(): Tree {
    const line = bytes.toString('latin1', at, bytes.indexOf('\r\n', at));
    const size = Number(line.slice(1));
    at += line.length + 2;
    if ('*%~'.includes(line[0]) && size >= 0) {
      return { line, items: Array.from({ length: line[0] === '%' ? 2 * size : size }, next) };
    }
    if (!'$='.includes(line[0]) || size < 0) return { line };
    at += size + 2;
    return { line, text: bytes.toString('latin1', at - size - 2, at - 2) };
  }
  return next();
}

const same = (ours: unknown, theirs: unknown): boolean => JSON.stringify(ours) === JSON.stringify(theirs);
const numberIn = ({ line }: Tree): number => (line[0] === ':' ? Number(line.slice(1)) : Number.NaN);
const itemsIn = ({ items = [] }: Tree): Tree[] => items;
const linesIn = ({ text = '' }: Tree, separator = '\r\n'): string[] => text.trim().split(separator);

/** Sees both replies through `view`. */
function by(view: (tree: Tree) => unknown): Rule {
  return (ours, theirs) => ours.line[0] === theirs.line[0] && same(view(ours), view(theirs));
}

function unordered(tree: Tree, width = 1): unknown {
  const items = itemsIn(tree).map((item) => JSON.stringify(item));
  return [tree.line, items.flatMap((_, at) => (at % width === 0 ? [items.slice(at, at + width).join()] : [])).sort()];
}

function clock(unitMs: number, isDeadline: boolean): Rule {
  return (ours, theirs) => {
    const cappedMs = Math.min(numberIn(theirs) * unitMs, DURATION_MS_MAX + (isDeadline ? Date.now() : 0));
    return numberIn(ours) > 0 && cappedMs > 0 && Math.abs(numberIn(ours) * unitMs - cappedMs) < CLOCK_SLACK_MS;
  };
}

/** Name, arity and the places of the keys. */
const outline = (tree: Tree): unknown => tree.items?.filter((_, at) => at < 6 && at !== 2) ?? tree;
const isAmong = (ours: unknown[], theirs: unknown[]): boolean =>
  ours.length > 0 && ours.every((one) => theirs.some((other) => same(one, other)));
const isOwn = (name = ''): boolean => /shoal|setinfo/.test(name);
const shapeOf = (tree: Tree): unknown => (tree.text === undefined ? [tree.line, tree.items?.map(shapeOf)] : 'text');
const anyCount = by((tree) => numberIn(tree) > 0);
const help = by((tree) => [itemsIn(tree)[0]?.line.split(' ')[0], itemsIn(tree).every(({ line }) => line[0] === '+')]);

function fewerCommands(ours: Tree, theirs: Tree): boolean {
  const shared = itemsIn(ours).filter((item) => !isOwn((item.items?.[0] ?? item).text));
  return isAmong(shared.map(outline), itemsIn(theirs).map(outline));
}

const RULES: Record<string, Rule> = {
  // The clock.
  ttl: clock(1000, false),
  pttl: clock(1, false),
  expiretime: clock(1000, true),
  pexpiretime: clock(1, true),
  time: (ours, theirs) =>
    same(shapeOf(ours), shapeOf(theirs)) &&
    Math.abs(Number(itemsIn(ours)[0].text) - Number(itemsIn(theirs)[0].text)) * 1000 < CLOCK_SLACK_MS,
  // Order and chance.
  keys: by(unordered),
  scan: by((tree) => itemsIn(tree).map((item) => (item.items ? unordered(item) : item))),
  'config|get': by((tree) => unordered(tree, 2)),
  randomkey: by(shapeOf),
  hrandfield: by(shapeOf),
  // Ids and sizes.
  hello: by((tree) => [tree.line, itemsIn(tree).filter((_, at, all) => all[at - 1]?.text !== 'id')]),
  'client|id': anyCount,
  'client|info': by((tree) => linesIn(tree, ' ').filter((field) => /^(name|db|resp)=/.test(field))),
  'memory|usage': anyCount,
  // What each server has to say about itself.
  info: (ours, theirs) => {
    const names = (tree: Tree) => linesIn(tree).map((line) => line.replace(/^txt:/, '').split(':')[0]);
    return (
      ours.line[0] === theirs.line[0] &&
      isAmong(
        names(ours).filter((name) => !isOwn(name)),
        names(theirs),
      )
    );
  },
  command: fewerCommands,
  'command|list': fewerCommands,
  'command|count': anyCount,
  'command|info': (ours, theirs, command) =>
    command.length === 2 ? fewerCommands(ours, theirs) : same(itemsIn(ours).map(outline), itemsIn(theirs).map(outline)),
  // Redis has a manual in it, and shoal has none.
  'command|docs': (ours, theirs, command) => command.length === 2 && ours.line === `${theirs.line[0]}0`,
  ...Object.fromEntries(['client', 'command', 'config', 'memory', 'script'].map((name) => [`${name}|help`, help])),
};

/** As the table of commands has it. */
export function nameOf([first, second]: Command): string {
  const isParent = /^(client|command|config|memory|script)$/i.test(first) && second !== undefined;
  return (isParent ? `${first}|${second}` : first).toLowerCase();
}

export function isAlike(ours: Tree, theirs: Tree, command: Command): boolean {
  if (same(ours, theirs)) return true;
  const isError = ours.line[0] === '-' || theirs.line[0] === '-';
  const name = nameOf(command);
  return !isError && Object.hasOwn(RULES, name) && RULES[name](ours, theirs, command);
}
