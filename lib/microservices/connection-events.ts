import type { BrokerEvent } from '../broker/events.js';
import { callSafely } from '../common/emitter.js';
import { suggest } from '../common/suggest.js';
import { quote } from '../common/text.js';
import { ConfigError } from '../protocol/errors.js';

const EVENTS = ['connect', 'disconnect', 'connectFailed', 'blocked', 'unblocked', 'error'];

/** Reports what happens to a broker's connections as Nest's `status` and `on` do, which know of only one. */
export class ConnectionEvents {
  private readonly listeners: { event: string; listener: (detail: unknown) => unknown }[] = [];
  private readonly lost = new Set<string>();
  private connected = false;

  constructor(private readonly setStatus: (status: string) => void) {}

  on(event: string, listener: unknown): void {
    if (!EVENTS.includes(event))
      throw new ConfigError(`There is no event ${quote(String(event))}. ${suggest(String(event), EVENTS)}`);
    this.listeners.push({ event, listener: listener as (detail: unknown) => unknown });
  }

  up(): void {
    if (this.connected || this.lost.size > 0) return;
    this.connected = true;
    this.setStatus('connected');
    this.emit('connect', {});
  }

  closed(): void {
    this.lost.clear();
    if (this.connected) this.setStatus('disconnected');
    this.connected = false;
  }

  readonly follow = (event: BrokerEvent): void => {
    switch (event.type) {
      case 'connected':
        if (this.lost.delete(event.connection)) this.up();
        return;
      case 'disconnected':
        return this.down(event.connection, event.error);
      case 'connectFailed':
      case 'loginRefused':
        this.down(event.connection, event.error);
        return this.emit('connectFailed', { err: event.error });
      case 'blocked':
        this.setStatus('blocked');
        return this.emit('blocked', { reason: event.reason });
      case 'unblocked':
        this.setStatus('unblocked');
        return this.emit('unblocked');
      case 'subscribeFailed':
      case 'topologyFailed':
        return this.emit('error', event.error);
      default:
    }
  };

  private down(connection: string, err: Error): void {
    const wasConnected = this.connected;
    this.lost.add(connection);
    this.connected = false;
    this.setStatus('disconnected');
    if (wasConnected) this.emit('disconnect', { err });
  }

  private emit(name: string, detail?: unknown): void {
    for (const { event, listener } of this.listeners) {
      if (event === name) callSafely(() => listener(detail));
    }
  }
}
