import { once } from 'node:events';
import { createServer, request as send } from 'node:http';

/** An HTTP proxy that gives each request to the next of `origins`, and names the client's host as proxies do. */
export async function startBalancer(origins) {
  let requests = 0;
  const server = createServer((request, response) => {
    const target = new URL(request.url, origins[requests++ % origins.length]);
    const headers = { ...request.headers, host: target.host, 'x-forwarded-host': request.headers.host };
    // As over plain HTTP to another machine.
    delete headers['sec-fetch-site'];
    const forwarded = send(target, { method: request.method, headers, agent: false }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
    );
    forwarded.on('error', () => response.destroy());
    response.on('close', () => forwarded.destroy());
    request.pipe(forwarded);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    origin: `http://127.0.0.1:${server.address().port}`,
    close: () => server.close().closeAllConnections(),
  };
}
