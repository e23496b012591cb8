import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import * as http from 'node:http';
import * as https from 'node:https';
import { text } from 'node:stream/consumers';
import { rootCertificates } from 'node:tls';
import * as v from 'valibot';
import type { ConnectOptions } from '../../client/options.js';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import { UsageError } from '../arguments.js';
import type { Terminal } from '../terminal.js';

/** The largest page that RabbitMQ's management API serves. */
const PAGE_SIZE = 500;

/** The API has answered, and will not show this to this user. */
export class Refusal extends Error {}

interface Reply {
  status: number;
  /** The parsed body, or `undefined` if the body is not JSON. */
  body: unknown;
}

/** Reads RabbitMQ's management API with the login, virtual host and certificates of an AMQP URL. */
export class ManagementApi {
  readonly vhost: string;
  private readonly username: string;
  private readonly root: URL;
  private readonly options: https.RequestOptions;

  constructor(
    address: string | undefined,
    { username = 'guest', password = 'guest', vhost = '/', tls }: ConnectOptions,
    private readonly timeout: number,
    private readonly terminal: Terminal,
  ) {
    this.root = rootOf(address);
    this.vhost = vhost;
    this.username = username;
    const { ca, cert, key, passphrase, rejectUnauthorized } = typeof tls === 'object' ? tls : {};
    this.options = {
      ca: ca && [...usualAuthorities(), ca].flat(),
      cert,
      key,
      passphrase,
      auth: `${username}:${password}`,
    };
    if (rejectUnauthorized === false) this.options.rejectUnauthorized = false;
  }

  /** The path of one kind of resource in the virtual host. */
  inVhost(kind: string): string {
    return `${kind}/${encodeURIComponent(this.vhost)}`;
  }

  /** A health check that fails answers 503, so `statuses` says which replies count. */
  async get<T>(path: string, schema: v.GenericSchema<unknown, T>, statuses = [200]): Promise<T> {
    return this.read(path, await this.request(path), schema, statuses);
  }

  /** Every page of the virtual host's queues, sorted by name. */
  async queues<T extends { name: string }>(
    schema: v.GenericSchema<unknown, T>,
    query: Record<string, string>,
  ): Promise<T[]> {
    const pageSchema = v.object({
      items: v.array(schema),
      page_count: v.number(),
      filtered_count: v.number(),
    });
    const byName = new Map<string, T>();
    const totals = new Set<number>();
    for (let page = 1, pages = 1; page <= pages; page++) {
      const paging = { sort: 'name', page: String(page), page_size: String(PAGE_SIZE) };
      const path = `${this.inVhost('queues')}?${String(new URLSearchParams({ ...query, ...paging }))}`;
      const reply = await this.request(path);
      if (v.is(v.object({ error: v.literal('page_out_of_range') }), reply.body)) {
        totals.add(byName.size);
        break;
      }
      const { items, page_count, filtered_count } = await this.read(path, reply, pageSchema, [200]);
      for (const item of items) byName.set(item.name, item);
      totals.add(filtered_count);
      pages = page_count;
    }
    if (totals.size > 1)
      this.terminal.note('Queues came or went during the listing, so some may be missing.');
    return [...byName.values()];
  }

  private async read<T>(
    path: string,
    reply: Reply,
    schema: v.GenericSchema<unknown, T>,
    statuses: number[],
  ): Promise<T> {
    const { status, body } = reply;
    const resource = `${this.root.href}${path.split('?', 1)[0]}`;
    const parsed = statuses.includes(status) ? v.safeParse(schema, body) : undefined;
    if (parsed?.success) return parsed.output;
    // Below its API, RabbitMQ answers a wrong path as it answers a virtual host that the user may not see.
    const isWrongPath = status === 404 && (await this.request('whoami')).status === 404;
    if (isWrongPath || !v.is(v.object({ reason: v.string() }), body)) {
      throw new Error(
        `${resource} answered ${status}, and not as RabbitMQ's management API does. Check --management.`,
      );
    }
    const answer = `${resource} answered ${status} ${quote(body.reason)} to the user ${quote(this.username)}.`;
    if (![401, 403, 404].includes(status)) throw new Error(answer);
    // RabbitMQ 4 says 404 for a virtual host that the user may not see.
    throw new Refusal(
      `${answer} The login of the AMQP URL needs the right password, the tag "management", and access to an existing virtual host ${quote(this.vhost)}.`,
    );
  }

  /** The request follows no redirect, so the login goes to no other address. */
  private async request(path: string): Promise<Reply> {
    const { signal: stopped } = this.terminal;
    const late = AbortSignal.timeout(this.timeout);
    const options = { ...this.options, signal: AbortSignal.any([stopped, late]) };
    try {
      const request = (this.root.protocol === 'https:' ? https : http).get(new URL(path, this.root), options);
      const [response] = (await once(request, 'response')) as [http.IncomingMessage];
      request.on('error', (error) => response.destroy(error));
      return { status: response.statusCode!, body: jsonOrUndefined(await text(response)) };
    } catch (cause) {
      stopped.throwIfAborted();
      const reason = late.aborted ? `no answer within ${this.timeout} ms` : reasonOf(cause);
      throw new Error(`Cannot reach the management API at ${this.root.href}: ${reason}.`, { cause });
    }
  }
}

/**
 * The address may be that of the API, or of a page in the browser. No error quotes the address, which may hold a
 * password.
 */
function rootOf(address = ''): URL {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new UsageError("Give the management plugin's address, as in --management http://localhost:15672.");
  }
  if (address.includes('@')) {
    throw new UsageError('--management takes no login. It uses that of --url or AMQP_URL.');
  }
  const root = new URL(url.origin);
  root.pathname = `${url.pathname.replace(/(\/api)?\/*$/, '')}/api/`;
  return root;
}

/** Node trusts none of these once it is given an authority, and the API often has another than the AMQP port. */
function usualAuthorities(): string[] {
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  return [...rootCertificates, ...(extra && existsSync(extra) ? [readFileSync(extra, 'utf8')] : [])];
}

function jsonOrUndefined(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return undefined;
  }
}
