import { createReadStream } from 'node:fs';
import { type Command, Option } from 'commander';
import { TooLargeError } from '../base/errors.js';
import { consistencyOption, databaseOption, examples, remoteCommand } from './command.js';
import { EXIT_ERROR, Failure } from './failure.js';
import { standardInput } from './input.js';
import { formatCount, printJson, printLines, warn } from './output.js';
import { Remote } from './remote.js';
import { type RemoteOptions, readPem } from './target.js';
import { Importer, type Source } from './transfer/importer.js';
import { readJsonLines } from './transfer/json-lines.js';
import { Progress } from './transfer/progress.js';
import { isRedisUrl, parseRedisUrl } from './transfer/redis/address.js';
import { RedisSource } from './transfer/redis/source.js';
import { Retrier } from './transfer/retrier.js';

/** The wrong file would otherwise fill the screen. */
const REFUSALS_NAMED_MAX = 100;

interface ImportOptions extends RemoteOptions {
  from?: string;
  fromCa?: string;
  fromCert?: string;
  fromKey?: string;
  db?: string;
  consistency?: string;
  quiet?: boolean;
}

/** As `--json` prints it. The causes are given for a copy from Redis. */
interface Summary {
  stored: number;
  expired: number;
  refused: number;
  too_large?: number;
  key_too_long?: number;
  other_types?: Record<string, number>;
}

export function importCommand(): Command {
  const command = remoteCommand('import', 'store the entries of a JSON Lines file, or of a Redis server', 'client')
    .argument('[file]', 'as export writes it, plain or gzip; - or none is standard input')
    .addOption(databaseOption('store everything in this database (default: each entry in its own)'))
    .option('-q, --quiet', 'show no progress')
    .addOption(consistencyOption());
  for (const [flags, description] of [
    ['--from <url>', 'redis://[user:password@]host[:port][/db], or rediss://; the password may be in REDISCLI_AUTH'],
    ['--from-ca <file>', 'PEM authorities to trust for rediss://'],
    ['--from-cert <file>', 'a PEM client certificate for it'],
    ['--from-key <file>', 'its private key, if in another file'],
  ]) {
    command.addOption(new Option(flags, description).helpGroup('From Redis:'));
  }
  return command
    .addHelpText(
      'after',
      examples(
        'shoal import cache.jsonl',
        'shoal export | shoal import --url http://new.internal:8080',
        'shoal import --from redis://old.internal:6379',
      ),
    )
    .action(runImport);
}

async function runImport(file: string | undefined, options: ImportOptions): Promise<void> {
  const remote = new Remote('client', options);
  const progress = new Progress(() => `importing: ${describe(summary())}`, options.quiet ?? false);
  const redis = redisSourceOf(file, options, progress.warn);
  let tooLarge = 0;
  const importer: Importer = new Importer(new Retrier(remote, progress.warn), {
    consistency: options.consistency,
    db: options.db === undefined ? undefined : Number(options.db),
    onRefused(place, fault) {
      const { refused } = importer.counts;
      if (fault instanceof TooLargeError) tooLarge++;
      if (refused <= REFUSALS_NAMED_MAX) progress.warn(`${place}: ${fault.message}`);
      else if (refused === REFUSALS_NAMED_MAX + 1) progress.warn('further refused records are only counted');
    },
  });
  function summary(): Summary {
    const { counts } = importer;
    if (!redis) return counts;
    const causes = { too_large: tooLarge, key_too_long: redis.longKeys };
    const other_types = Object.fromEntries([...redis.otherTypes].sort());
    return { ...counts, expired: counts.expired + redis.gone, ...causes, other_types };
  }
  let failure: Failure | undefined;
  try {
    await importer.run(redis?.read() ?? fileSourceOf(file ?? '-', progress.warn));
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    failure = error;
  } finally {
    progress.stop();
    // A read that is still waiting would keep the command alive for as long as the writer is silent.
    if (!redis && (file ?? '-') === '-') process.stdin.destroy();
  }
  const { counts, stoppedAt } = importer;
  // Set first, since a closed pipe ends the command at its next write.
  if (failure || counts.refused > 0) process.exitCode = EXIT_ERROR;
  // Redis's keys come in no order, so the place would tell nothing.
  if (failure) warn(`${stoppedAt && !redis ? `the import stopped at ${stoppedAt}: ` : ''}${failure.message}`);
  if (options.json) await printJson({ ...summary(), complete: !failure });
  else await printLines([`${describe(summary())}${failure ? '; incomplete' : ''}`]);
}

function fileSourceOf(file: string, onWarning: (message: string) => void): Source {
  if (file !== '-') return readJsonLines(createReadStream(file), file, onWarning);
  if (process.stdin.isTTY) onWarning('type one record on each line, then Ctrl-D');
  return readJsonLines(standardInput(), 'standard input', onWarning);
}

function redisSourceOf(
  file: string | undefined,
  { from, fromCa, fromCert, fromKey, db, timeout }: ImportOptions,
  onWarning: (message: string) => void,
): RedisSource | undefined {
  // Taken for a file's name, the URL would appear in an error, password and all.
  if (file !== undefined && isRedisUrl(file)) throw new Failure('put --from before the URL of a Redis server');
  const address = from === undefined ? undefined : parseRedisUrl(from, process.env);
  if ((fromCa ?? fromCert ?? fromKey) !== undefined && !address?.isTls) {
    throw new Failure('--from-ca, --from-cert and --from-key need --from rediss://…');
  }
  if (!address) return undefined;
  if (file !== undefined) throw new Failure('give a file or --from, not both');
  if (db !== undefined && address.db === undefined) {
    throw new Failure('--db takes the keys of one database; end the URL with its number, such as /0');
  }
  const cert = readPem('the client certificate', fromCert);
  const key = readPem('the client key', fromKey);
  if (key && !cert) throw new Failure('--from-key needs --from-cert');
  const tls = { ca: readPem('the CA file', fromCa), cert, key: key ?? cert };
  return new RedisSource({ ...address, tls, timeoutMs: timeout }, db !== undefined, onWarning);
}

function describe({ stored, expired, refused, too_large = 0, key_too_long = 0, other_types = {} }: Summary): string {
  const others = Object.values(other_types).reduce((sum, count) => sum + count, 0);
  const byType = others === 0 ? '' : ` and ${formatCount(others)} for their type${breakdown(other_types)}`;
  const byCause = breakdown({ 'too large': too_large, 'key too long': key_too_long });
  return `stored ${formatCount(stored)}, skipped ${formatCount(expired)} as expired${byType}, refused ${formatCount(refused)}${byCause}`;
}

function breakdown(counts: Record<string, number>): string {
  const parts = Object.entries(counts).flatMap(([name, count]) => (count > 0 ? `${name}: ${formatCount(count)}` : []));
  return parts.length === 0 ? '' : ` (${parts.join(', ')})`;
}
