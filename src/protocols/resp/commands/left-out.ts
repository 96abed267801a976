// Commands of Redis that shoal lacks by design, so that their error can say why.

export const WHY_ONE_KEY = 'keys live on different nodes, and each is atomic alone';

const lacks = (what: string): string => `shoal is a cache of strings and hashes, and has no ${what}`;

const REASONS: readonly [names: RegExp, reason: string][] = [
  [
    /^(b?[lr]pop|[lr]pushx?|b?rpoplpush|b?lm(ove|pop)|l(index|insert|len|pos|range|rem|set|trim)|sort(_ro)?)$/,
    lacks('lists'),
  ],
  [/^s(add|card|(diff|inter|union)(store|card)?|m?ismember|members|move|pop|randmember|rem|scan)$/, lacks('sets')],
  [
    /^(b?z(m?pop|popm(in|ax))|z(add|card|count|incrby|lexcount|m?score|scan|(diff|inter|union|ra|re)[a-z]*))$/,
    lacks('sorted sets'),
  ],
  [/^x(ack|add|(auto)?claim|del|group|info|len|pending|(rev)?range|read(group)?|setid|trim)$/, lacks('streams')],
  [/^([gs]etbit|bit(count|field(_ro)?|op|pos))$/, lacks('bitmaps')],
  [/^pf(add|count|merge)$/, lacks('HyperLogLogs')],
  [/^geo(add|dist|hash|pos|radius\w*|search\w*)$/, lacks('geospatial indexes')],
  [/^([ps]?(un)?subscribe|s?publish|pubsub)$/, lacks('pub/sub')],
  [
    /^client\|(tracking|trackinginfo|caching|getredir)$/,
    'shoal sends no invalidations, since they could come too late',
  ],
  [/^(rename(nx)?|copy|move|swapdb|lcs)$/, `it needs several keys at once, but ${WHY_ONE_KEY}`],
  [/^(function|fcall(_ro)?)$/, 'shoal has no functions; use EVAL'],
  [/^object$/, "shoal has none of Redis's encodings; use TYPE or MEMORY USAGE"],
  [/^(dump|restore|migrate|(bg)?save|bgrewriteaof|lastsave)$/, 'use shoal export and shoal import'],
  [/^(cluster|asking|readonly|readwrite|sentinel)$/, 'any node serves any key, so connect as to a single server'],
  [/^(wait(aof)?|replicaof|slaveof|failover|p?sync|replconf)$/, 'shoal replicates each write before it answers'],
  [/^(acl|config\|(set|rewrite))$/, "shoal's settings and users are given to each node, not set by a client"],
];

/** What to add to the error for a command such as `lpush` or `config|set`. It is empty for most names. */
export function hintFor(name: string): string {
  const found = REASONS.find(([names]) => names.test(name));
  return found ? `(${found[1]})` : '';
}
