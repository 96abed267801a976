import type { Socket as NetSocket } from 'node:net';
import WebSocket from 'ws';
import { setTimeout } from '../clock.js';
import type { Endpoint } from '../endpoint.js';
import type { Monitor } from '../monitor.js';
import type { Dial } from './types.js';

const PATH = '/v1/near';
const PROTOCOL = 'shoal.near.1';
const MESSAGE_BYTES_MAX = 1024 * 1024;
/** A node that has not read this much has stopped reading. */
const UNSENT_BYTES_MAX = 4 * 1024 * 1024;
/** A socket that is still connecting holds the process, `unref` or not, and for minutes if its host drops packets. */
const HANDSHAKE_MS = 3000;
const GOODBYE_MS = 1000;
/** These come of the credentials or of a node that is away, and pass. */
const PASSING_STATUSES = [401, 502, 503, 504];

/** A WebSocket to the endpoint, with its credentials and TLS. It keeps no process alive. */
export function dialOf(endpoint: Endpoint, monitor: Monitor): Dial {
  return ({ onMessage, onClose }) => {
    const { url, options } = endpoint.upgrade(PATH);
    let isRefused = false;
    const socket = new WebSocket(url, PROTOCOL, {
      ...(options as WebSocket.ClientOptions),
      handshakeTimeout: HANDSHAKE_MS,
      perMessageDeflate: false,
      maxPayload: MESSAGE_BYTES_MAX,
      finishRequest: (request) => request.on('socket', (raw: NetSocket) => raw.unref()).end(),
    });
    socket.on('unexpected-response', (_request, { statusCode = 0 }) => {
      isRefused = !PASSING_STATUSES.includes(statusCode);
      if (isRefused) {
        const cause = `${endpoint.origin} answered ${statusCode} when asked for a WebSocket at ${PATH}`;
        const advice = 'A proxy must pass Upgrade and Connection on, and the node must be a release that has the route';
        monitor.warn(`reads go without the near cache: ${cause}. ${advice}`, 'near');
      }
      socket.terminate();
    });
    socket.on('message', (data) => {
      try {
        onMessage(JSON.parse(data.toString()));
      } catch {
        // Nothing after a lost notice can be trusted.
        onClose(true);
      }
    });
    socket.on('error', () => {}).on('close', () => onClose(isRefused));
    return {
      send(message) {
        if (socket.bufferedAmount > UNSENT_BYTES_MAX) socket.terminate();
        else if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(message));
      },
      close() {
        // The node closes when it reads that we leave. The library's own goodbye has a timer that holds the process.
        if (socket.readyState === WebSocket.OPEN) setTimeout(() => socket.terminate(), GOODBYE_MS).unref();
        else socket.terminate();
      },
    };
  };
}
