// The yardstick: node:http sending a fixed 100 bytes. Its argument is the port.
import { createServer } from 'node:http';

const body = Buffer.alloc(100, 'x');
const server = createServer((_request, response) => {
  response.writeHead(200, { 'Content-Type': 'application/octet-stream', 'Content-Length': body.length }).end(body);
});
server.listen(Number(process.argv[2]), '127.0.0.1');
