import { ignore } from '../common/thrown.js';
import { deferred } from '../common/waiting.js';
import { ProtocolError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import { MIN_FRAME_MAX, ReplyCode, type Frame, type MethodFrame } from '../protocol/frames.js';
import type { MethodFields, MethodName } from '../protocol/methods.js';
import { isTuningOrLimit } from '../rabbitmq/replies.js';
import { ConnectError, LoginRefusedError, VhostError } from './errors.js';
import { addressOf, type ConnectOptions } from './options.js';
import { chooseMechanism } from './sasl.js';
import type { Wire, WireReceiver } from './wire.js';

const LARGEST_UNASKED_FRAME = 1024 * 1024;

/** What the two sides agreed on. */
export interface Tuning {
  channelMax: number;
  frameMax: number;
  /** In milliseconds; 0 is none. */
  heartbeat: number;
}

export interface Agreement {
  serverProperties: FieldTable;
  tuning: Tuning;
}

/** Logs in and opens the virtual host. It is the wire's receiver until `onOpen`, which runs before any later frame. */
export class Handshake implements WireReceiver {
  private reply = deferred<MethodFrame>();
  private readonly failed = deferred<never>();
  private openingVhost = false;
  private agreement: Agreement | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly options: ConnectOptions,
    private readonly onOpen: (agreement: Agreement) => void,
  ) {
    this.failed.promise.catch(ignore);
  }

  async run(): Promise<void> {
    const { wire, options } = this;
    wire.start(this);
    const start = await this.expect('connection.start');
    const mechanism = chooseMechanism(options, start.fields.mechanisms.toString().split(' '));
    wire.send(0, 'connection.start-ok', {
      clientProperties: clientProperties(options),
      mechanism: mechanism.name,
      response: await mechanism.respond(),
      locale: 'en_US',
    });
    let step = await this.expect('connection.secure', 'connection.tune');
    while (step.name === 'connection.secure') {
      wire.send(0, 'connection.secure-ok', { response: await mechanism.respond(step.fields.challenge) });
      step = await this.expect('connection.secure', 'connection.tune');
    }
    const tuning = negotiate(options, step.fields);
    this.agreement = { serverProperties: start.fields.serverProperties, tuning };
    wire.frameMax = tuning.frameMax;
    wire.send(0, 'connection.tune-ok', { ...tuning, heartbeat: tuning.heartbeat / 1000 });
    wire.send(0, 'connection.open', { virtualHost: options.vhost ?? '/' });
    this.openingVhost = true;
    await this.expect('connection.open-ok');
  }

  onFrame(frame: Frame): void {
    if (frame.type === 'heartbeat') return;
    if (frame.type !== 'method') throw new ProtocolError(`Unexpected ${frame.type} frame in the handshake.`);
    if (frame.name === 'connection.close') {
      this.wire.send(0, 'connection.close-ok');
      return this.failed.reject(this.refusal(frame.fields));
    }
    if (frame.name === 'connection.open-ok' && this.agreement) this.onOpen(this.agreement);
    this.reply.resolve(frame);
  }

  onEnd(error: unknown): void {
    this.failed.reject(error);
  }

  private async expect<Name extends MethodName>(...names: Name[]): Promise<MethodFrame<Name>> {
    const frame = await Promise.race([this.reply.promise, this.failed.promise]);
    this.reply = deferred();
    if ((names as MethodName[]).includes(frame.name)) return frame as MethodFrame<Name>;
    throw new ProtocolError(`Expected ${names.join(' or ')}, got ${frame.name}.`);
  }

  private refusal(close: MethodFields<'connection.close'>): Error {
    const { replyCode, replyText } = close;
    const address = addressOf(this.options);
    if (replyCode === ReplyCode.accessRefused && !this.openingVhost)
      return new LoginRefusedError(address, replyText);
    const codes: number[] = [ReplyCode.notAllowed, ReplyCode.accessRefused, ReplyCode.invalidPath];
    if (this.openingVhost && codes.includes(replyCode) && !isTuningOrLimit(close)) {
      return new VhostError(address, replyText);
    }
    return new ConnectError(address, `the broker answered ${replyCode} ${replyText}`);
  }
}

function clientProperties({ name, clientProperties: extra }: ConnectOptions): FieldTable {
  return {
    product: 'nestjs-amqp-broker',
    platform: `Node.js ${process.version}`,
    connection_name: name,
    ...extra,
    capabilities: {
      authentication_failure_close: true,
      'basic.nack': true,
      'connection.blocked': true,
      consumer_cancel_notify: true,
      exchange_exchange_bindings: true,
      publisher_confirms: true,
      ...(extra?.capabilities as FieldTable | undefined),
    },
  };
}

function negotiate(options: ConnectOptions, offer: MethodFields<'connection.tune'>): Tuning {
  const lower = (wanted: number, offered: number): number => Math.min(wanted, offered || wanted);
  const frameMax = lower(options.frameMax ?? LARGEST_UNASKED_FRAME, offer.frameMax);
  if (frameMax < MIN_FRAME_MAX)
    throw new ProtocolError(`The broker offers frames of only ${frameMax} bytes.`);
  return {
    channelMax: lower(options.channelMax ?? 65_535, offer.channelMax),
    frameMax,
    heartbeat: lower(Math.ceil((options.heartbeat ?? 60_000) / 1000), offer.heartbeat) * 1000,
  };
}
