import pino, { type Logger } from 'pino';
import type { Settings } from '../settings/table.js';

export function createLog({ logLevel, nodeId }: Settings): Logger {
  return pino(
    {
      level: logLevel,
      base: { node: nodeId },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    // Lines are rare, and the last ones before an exit matter most.
    pino.destination({ fd: 2, sync: true }),
  );
}
