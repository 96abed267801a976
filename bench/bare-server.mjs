// The yardstick: node:http sending a fixed 100 bytes. Prints its port.
import { createServer } from 'node:http';

const body = Buffer.alloc(100, 'x');
const server = createServer((_request, response) => {
  response.writeHead(200, { 'Content-Type': 'application/octet-stream', 'Content-Length': body.length }).end(body);
});
server.listen(0, '127.0.0.1', () => console.log(server.address().port));
