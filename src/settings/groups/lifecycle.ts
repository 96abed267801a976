import { SettingError } from '../../base/errors.js';
import { duration } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;

function logLevel(text: string): (typeof LOG_LEVELS)[number] {
  const level = LOG_LEVELS.find((each) => each === text.toLowerCase().replace(/^warning$/, 'warn'));
  if (level === undefined) throw new SettingError(`expected one of ${LOG_LEVELS.join(', ')}`);
  return level;
}

export const lifecycle = {
  title: 'Logs and shutdown',
  settings: {
    logLevel: {
      name: 'LOG_LEVEL',
      argument: 'level',
      help: '`debug`, `info`, `warn` or `error`. Logs are JSON lines on standard error.',
      parse: logLevel,
      default: 'info',
    },
    slowRequestMs: {
      name: 'SLOW_REQUEST',
      argument: 'duration',
      help: 'A client request that takes this long is logged. With 0 none is.',
      parse: duration('0', '24h'),
      default: '1s',
    },
    drainDelayMs: {
      name: 'DRAIN_DELAY',
      argument: 'duration',
      help: 'How long after SIGTERM the node fails `/ready` but still takes writes. Set it above the time that your load balancer needs to notice.',
      parse: duration('0', '1h'),
      default: '0',
    },
    drainTimeoutMs: {
      name: 'DRAIN_TIMEOUT',
      argument: 'duration',
      help: 'How long the node may take to hand over its share after that. With 0 it leaves as if it had crashed.',
      parse: duration('0', '24h'),
      default: '30s',
    },
    closeTimeoutMs: {
      name: 'CLOSE_TIMEOUT',
      argument: 'duration',
      help: 'How long requests in flight may take to finish after that.',
      parse: duration('0', '24h'),
      default: '30s',
    },
  },
} satisfies SettingGroup;
