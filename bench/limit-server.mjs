// The limit: a socket that parses nothing. Its arguments are the port and the reply.
// wrk sends one small request and waits for the answer, so every read is one request.
import { createServer } from 'node:net';

const reply = Buffer.from(process.argv[3], 'latin1');
const server = createServer({ noDelay: true }, (socket) => {
  // wrk resets its connections when a run ends.
  socket.on('error', () => {}).on('data', () => socket.write(reply));
});
server.listen(Number(process.argv[2]), '127.0.0.1');
