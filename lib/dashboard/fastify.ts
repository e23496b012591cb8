import { CHANGE_TYPE } from './api.js';

interface Request {
  url: string;
  is404: boolean;
}

interface Reply {
  code(status: number): Reply;
  header(name: string, value: string): Reply;
  send(): unknown;
}

export interface Fastify {
  hasContentTypeParser(type: string): boolean;
  addContentTypeParser(type: string, parser: () => Promise<undefined>): unknown;
  addHook(name: 'onRequest', hook: (request: Request, reply: Reply, next: () => void) => void): unknown;
}

/** Makes Fastify treat the page at `path` as Express does by default. */
export function prepareFastify(fastify: Fastify, path: string): void {
  // Fastify refuses a content type that has no parser. This parser leaves the body to the dashboard.
  if (!fastify.hasContentTypeParser(CHANGE_TYPE))
    fastify.addContentTypeParser(CHANGE_TYPE, () => Promise.resolve(undefined));
  const segments = path.split('/').filter(Boolean);
  // Nest can register no route with a trailing slash. A relative address also holds behind a proxy that adds a prefix.
  fastify.addHook('onRequest', (request, reply, next) => {
    if (!request.is404 || !request.url.split('?', 1)[0]!.endsWith(`/${segments.join('/')}/`)) return next();
    reply
      .code(307)
      .header('location', `../${segments.at(-1)}`)
      .send();
  });
}
