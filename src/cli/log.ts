import pino, { type DestinationStream, type Logger } from 'pino';
import type { Settings } from '../settings/table.js';

/** Lines are rare, and the last ones before an exit matter most. */
const standardError = (): DestinationStream => pino.destination({ fd: 2, sync: true });

export function createLog({ logLevel, nodeId }: Settings, destination = standardError()): Logger {
  return pino(
    {
      level: logLevel,
      base: { node: nodeId },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    destination,
  );
}
