import type { Message } from '../../pipeline/message.js';
import type { Layer, Step } from '../../pipeline/plug.js';
import { publishFailure, type Parcel, type Patience } from '../../pool/outbound.js';
import type { Outbox } from '../../pool/outbox.js';
import { Watched, type Watchdog } from '../../pool/watchdog.js';
import type { PublishOptions } from '../config/route-options.js';

/** Takes a finished message in place of its route's usual channel. */
export type Carrier = (parcel: Parcel, patience: Patience, message: Message) => void | Promise<void>;

/** What the publisher remembers about a message while it is in the pipeline. */
export interface Flight {
  readonly options: PublishOptions & Patience;
  readonly step: Step;
  /** As the caller gave it. */
  readonly body: unknown;
  readonly carrier: Carrier | undefined;
  handedOver: boolean;
  /** Set once a plug has made it wait. */
  heldSince: number | undefined;
}

export function flightOf(message: Message): Flight {
  return message.flight as Flight;
}

/** The time that is left. It is rounded, so that many publishes can share a timer. */
export function remaining({ timeout, signal, failFast }: Patience, since: number): Patience {
  const spent = Math.round((performance.now() - since) / 20) * 20;
  return { timeout: Math.max(1, timeout - spent), signal, failFast };
}

export function patienceOf({ options, heldSince }: Flight): Patience {
  return heldSince === undefined ? options : remaining(options, heldSince);
}

/** A wait that comes before a message is sent, and that its timeout and its signal end. */
export class Holdup extends Watched {
  constructor(
    private readonly target: { exchange: string; routingKey: string },
    private readonly why: () => string,
    private readonly fail: (error: Error) => void,
  ) {
    super();
  }

  watch(watchdog: Watchdog, { timeout, signal }: Patience): void {
    if (signal?.aborted) this.abort(signal.reason);
    else watchdog.watch(this, timeout, signal);
  }

  expire(): void {
    this.fail(publishFailure(this.target, 'PUBLISH_TIMEOUT', this.why()));
  }

  abort(reason: unknown): void {
    this.fail(publishFailure(this.target, 'PUBLISH_ABORTED', 'its signal aborted', false, reason));
  }

  override cutShort(): void {
    this.fail(publishFailure(this.target, 'CLOSED', 'the broker has been shut down'));
  }
}

/** Extends a publish's timeout and signal over the time that it spends in plugs, and has a shutdown wait for it. */
export function plugDeadline(outbox: Outbox): Layer {
  const { watchdog } = outbox;
  return (next) => (message) => {
    const result = next(message);
    const flight = flightOf(message);
    if (!result || flight.handedOver) return result;
    flight.heldSince = performance.now();
    const published = new Promise<void>((resolve, reject) => {
      const why = (): string => `it was still in its pipeline after ${flight.options.timeout} ms`;
      const holdup = new Holdup(message, why, (error) => {
        // From here on only the channel knows whether it was sent.
        if (flight.handedOver) return;
        message.abort(error);
        reject(error);
      });
      holdup.watch(watchdog, flight.options);
      void result.then(resolve, reject).then(() => watchdog.release(holdup));
    });
    return outbox.expect(published);
  };
}
