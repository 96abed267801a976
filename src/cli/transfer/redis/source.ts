import { InvalidError, TooLargeError } from '../../../base/errors.js';
import { DATABASE_COUNT } from '../../../base/ids.js';
import { keyOfBytes } from '../../../kv/key-bytes.js';
import { NO_TAGS } from '../../../kv/metadata.js';
import { isTooLong, KEY_CHARACTERS_MAX } from '../../../kv/rules.js';
import { VALUE_BYTES_MAX } from '../../../settings/groups/memory.js';
import { Failure } from '../../failure.js';
import { type Entry, shown } from '../format.js';
import type { Source } from '../importer.js';
import { RedisConnection, type RedisTarget } from './connection.js';
import { type Reading, readDatabase } from './reader.js';
import { databasesOf, mastersOf, selectableIn } from './servers.js';

/** More bytes than this make too many characters, so the rest need not be decoded. */
const KEY_BYTES_MAX = 4 * KEY_CHARACTERS_MAX + 4;
const LONG_KEY = new InvalidError(`the key is longer than ${KEY_CHARACTERS_MAX} characters`);
const TOO_LARGE = new TooLargeError(`the value is over ${VALUE_BYTES_MAX} bytes, which no node takes`);

/** The strings and hashes of a Redis server or cluster. It only reads. */
export class RedisSource {
  /** Keys that are not passed on, by Redis's name for their type. */
  readonly otherTypes = new Map<string, number>();
  /** Keys that had expired or been deleted by the time that they were read. */
  gone = 0;
  /** Among the records that are passed on as faults. */
  longKeys = 0;

  constructor(
    private readonly target: RedisTarget,
    /** The entries are all bound for one database, so theirs need not be one that a node has. */
    private readonly isRedirected: boolean,
    private readonly warn: (message: string) => void,
  ) {}

  async *read(): Source {
    for (const master of await this.masters()) {
      const connection = await RedisConnection.open(master);
      try {
        for (const db of await this.databases(connection)) {
          // Some proxies and users have no SELECT. The numbers rise, so 0 is still selected.
          if (db > 0) await connection.call('SELECT', db);
          for await (const readings of readDatabase(connection)) {
            for (const reading of readings) {
              const key = keyOfBytes(reading.key.subarray(0, KEY_BYTES_MAX));
              const entry = this.entryOf(reading, key, db);
              if (entry) yield { place: `key ${shown(key)}${db > 0 ? ` in database ${db}` : ''}`, entry };
            }
          }
        }
      } finally {
        connection.close();
      }
    }
  }

  private async masters(): Promise<RedisTarget[]> {
    const connection = await RedisConnection.open(this.target);
    try {
      return await mastersOf(connection, this.target);
    } finally {
      connection.close();
    }
  }

  private async databases(connection: RedisConnection): Promise<number[]> {
    const { db } = this.target;
    const known = (await databasesOf(connection))?.filter(({ number }) => db === undefined || number === db);
    const numbers = db === undefined ? (known?.map(({ number }) => number) ?? (await selectableIn(connection))) : [db];
    const beyond = numbers.find((number) => number >= DATABASE_COUNT);
    if (beyond !== undefined && !this.isRedirected) {
      throw new Failure(
        `shoal has no database ${beyond}; copy each by itself, with its number at the end of the URL, and give --db for those above ${DATABASE_COUNT - 1}`,
      );
    }
    for (const { number, hasFieldTtls } of known ?? []) {
      if (!hasFieldTtls) continue;
      this.warn(
        `database ${number} has hash fields with TTLs of their own; in the copy they last as long as their hash`,
      );
    }
    return numbers.sort((one, other) => one - other);
  }

  private entryOf(reading: Reading, key: string, db: number): Entry | Error | undefined {
    if (reading.found === 'nothing') this.gone++;
    else if (reading.found === 'other type') {
      this.otherTypes.set(reading.type, (this.otherTypes.get(reading.type) ?? 0) + 1);
    } else if (isTooLong(key)) {
      this.longKeys++;
      return LONG_KEY;
    } else if ('value' in reading) {
      const { found, value, expiresAtMs } = reading;
      return {
        key,
        value,
        type: found === 'hash' ? found : undefined,
        db: db || undefined,
        tags: NO_TAGS,
        expiresAtMs,
      };
    } else return TOO_LARGE;
    return undefined;
  }
}
