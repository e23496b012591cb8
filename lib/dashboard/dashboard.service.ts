import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { setImmediate } from 'node:timers';
import { ForbiddenException, type OnModuleDestroy, type OnModuleInit } from '@nestjs/common';
import type { HttpAdapterHost } from '@nestjs/core';
import { quote } from '../common/text.js';
import type { BrokerRegistry } from '../nest/broker.registry.js';
import { AppSource } from './app-source.js';
import { checkedUserOf, LoginRequired } from './basic-auth.js';
import { Dashboard } from './dashboard.js';
import type { AmqpDashboardOptions, DashboardAction, DashboardRequest } from './dashboard.options.js';
import { prepareFastify, type Fastify } from './fastify.js';

/** Express extends Node's objects. Fastify wraps them, and has them as `raw`. */
export interface PlatformRequest extends DashboardRequest {
  raw?: IncomingMessage;
  method: string;
  params: { call?: string };
  body?: unknown;
  ip?: string;
  hostname?: string;
  user?: Record<string, unknown>;
}

export interface PlatformResponse {
  raw?: ServerResponse;
  header(name: string, value: string): unknown;
  getHeaders(): OutgoingHttpHeaders;
  hijack?(): unknown;
}

/** Joins a dashboard to a Nest app: its life, its `authorize`, and its platform's requests. */
export class DashboardService implements OnModuleInit, OnModuleDestroy {
  private dashboard: Dashboard | undefined;

  constructor(
    private readonly options: AmqpDashboardOptions & { path: string },
    private readonly brokers: BrokerRegistry,
    private readonly host: HttpAdapterHost,
  ) {}

  onModuleInit(): void {
    const broker = this.brokers.get(this.options.broker, 'AmqpDashboardModule');
    broker.runtime.fleet.start();
    this.dashboard = new Dashboard(new AppSource(broker), this.options);
    const { httpAdapter } = this.host;
    if (httpAdapter?.getType() === 'fastify')
      prepareFastify(httpAdapter.getInstance<Fastify>(), this.options.path);
  }

  async onModuleDestroy(): Promise<void> {
    await this.dashboard?.close();
  }

  async handle(request: PlatformRequest, reply: PlatformResponse): Promise<void> {
    try {
      if (!(await this.allows(request, request.method === 'POST' ? 'change' : 'read')))
        throw new ForbiddenException();
    } catch (error) {
      if (error instanceof LoginRequired)
        reply.header('www-authenticate', 'Basic realm="Queues", charset="UTF-8"');
      throw error;
    }
    reply.hijack?.();
    // Answer only after the interceptors have finished, so that no interceptor can reshape the answer, time it out or
    // set a header too late.
    setImmediate(() => {
      void this.dashboard!.serve({
        request: request.raw ?? (request as unknown as IncomingMessage),
        response: rawResponseOf(reply),
        call: request.params.call,
        body: request.body,
        hostname: request.hostname,
        visitor: visitorOf(request),
        mayChange: () => this.allows(request, 'change').catch(() => false),
      });
    });
  }

  private async allows(request: PlatformRequest, action: DashboardAction): Promise<boolean> {
    const { authorize } = this.options;
    return authorize === undefined || (await authorize(request, action)) === true;
  }
}

function rawResponseOf(reply: PlatformResponse): ServerResponse {
  const { raw } = reply;
  if (!raw) return reply as unknown as ServerResponse;
  for (const [name, value] of Object.entries(reply.getHeaders()))
    if (value !== undefined && !raw.headersSent) raw.setHeader(name, value);
  return raw;
}

/** By the `user` that a guard has set, or else by the name that `basicAuth` has checked. */
function visitorOf(request: PlatformRequest): string {
  const { user, ip = 'an unknown address' } = request;
  const names = [user?.username, user?.email, user?.sub, user?.id, checkedUserOf(request)];
  const name = names.find((one) => typeof one === 'string' || typeof one === 'number');
  return `${name === undefined ? 'someone' : quote(String(name))} at ${quote(ip)}`;
}
