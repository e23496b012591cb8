import type { Duplex } from 'node:stream';
import { clearInterval, clearTimeout, setInterval, setTimeout } from 'node:timers';
import { Fifo } from '../common/fifo.js';
import { ProtocolError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import { FrameParser } from '../protocol/frame-parser.js';
import { ReplyCode, type Frame, type MethodFrame } from '../protocol/frames.js';
import { METHOD_BY_NAME, type MethodName } from '../protocol/methods.js';
import { BrokerChannel, closeFields, unexpected } from './channel.js';
import type { BrokerContext, ConnectedClient } from './context.js';
import { authenticate, checkTuning, startFields, TUNE_OFFER } from './handshake.js';
import { Output } from './output.js';
import { Refusal } from './refusal.js';
import { isTable } from './tables.js';

/** How long a client has to answer `connection.close`, and to read what was sent last. */
const CLOSE_TIMEOUT = 3000;
/** The heartbeat timer ticks twice an interval, and a client may be silent for two. */
const SILENT_TICKS = 4;

/** The broker's side of a connection. */
export class BrokerConnection {
  /** In the handshake, the method that must come next. */
  private state: 'header' | `connection.${'start-ok' | 'tune-ok' | 'open'}` | 'open' | 'closing' | 'closed' =
    'header';
  private readonly parser: FrameParser;
  private readonly output: Output;
  private readonly channels = new Map<number, BrokerChannel>();
  private client: ConnectedClient | undefined;
  private user = '';
  private capabilities: FieldTable = {};
  private channelMax = 0;
  private publishes = false;
  private blocked = false;
  /** Frames that are parsed and not yet handled. They stay here while the connection is blocked. */
  private readonly frames = new Fifo<Frame>();
  private silentTicks = 0;
  private heartbeatTimer: NodeJS.Timeout | undefined;
  private closeTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly stream: Duplex,
    private readonly broker: BrokerContext,
  ) {
    this.output = new Output(stream, broker.scheduler, () => {
      for (const channel of this.channels.values()) channel.consuming.wake();
    });
    this.parser = new FrameParser((frame) => this.frames.push(frame), {
      onProtocolHeader: () => {
        this.state = 'connection.start-ok';
        this.output.method(0, 'connection.start', startFields(broker.settings));
      },
    });
    this.parser.frameMax = broker.settings.release.minFrameMax;
    stream.on('data', (chunk: Buffer) => this.read(chunk));
    stream.on('error', () => stream.destroy());
    stream.on('close', () => {
      this.drop();
      clearTimeout(this.closeTimer);
      broker.scheduler.settle();
    });
  }

  /** Follows the broker's alarm. A connection that has published is not read while the alarm lasts. */
  followAlarm(): void {
    const { alarm } = this.broker.faults;
    const blocked = alarm !== undefined && this.publishes;
    if (blocked === this.blocked || this.state !== 'open') return;
    this.blocked = this.publishes = blocked;
    if (this.capabilities['connection.blocked']) {
      this.output.method(0, blocked ? 'connection.blocked' : 'connection.unblocked', { reason: alarm });
    }
    if (blocked) return void this.stream.pause();
    this.stream.resume();
    this.broker.scheduler.nextIteration(() => this.handleFrames());
  }

  /** Says goodbye the way a stopping RabbitMQ does, without waiting for an answer. */
  shutDown(): void {
    if (this.state !== 'open') return this.drop();
    this.refuse(new Refusal('connectionForced', "broker forced connection closure with reason 'shutdown'"));
    this.end();
  }

  /** Cuts the connection without sending `connection.close`. */
  drop(): void {
    this.release('closed');
    this.stream.destroy();
  }

  private read(chunk: Buffer): void {
    if (this.state === 'closed') return;
    this.silentTicks = 0;
    try {
      this.parser.push(chunk);
    } catch (error) {
      this.handleFrames();
      if (this.state === 'header') this.output.writer.protocolHeader();
      else this.refuse(toRefusal(error));
      this.end();
    }
    this.handleFrames();
  }

  private handleFrames(): void {
    while (this.state !== 'closed' && this.frames.length > 0) {
      const frame = this.frames.at(0)!;
      const name = frame.type === 'method' ? frame.name : 'basic.publish';
      if (frame.type === 'method' && name === 'basic.publish') {
        this.publishes = true;
        this.followAlarm();
      }
      if (this.blocked) break;
      this.frames.shift();
      try {
        this.handle(frame);
      } catch (error) {
        this.refuse(toRefusal(error), name);
      }
      this.broker.scheduler.settle();
    }
    for (const channel of this.channels.values()) channel.publishing.sendConfirms();
    this.broker.scheduler.settle();
  }

  private handle(frame: Frame): void {
    if (frame.type === 'heartbeat') return;
    const method = frame.type === 'method' ? frame : undefined;
    if (method?.name === 'connection.close' || method?.name === 'connection.close-ok') {
      if (method.name === 'connection.close') this.output.method(0, 'connection.close-ok');
      return this.end();
    }
    if (this.state === 'closing') return;
    if (method) checkText(method);
    if (frame.channel === 0 || !this.client) {
      if (!method)
        throw new Refusal('unexpectedFrame', `unexpected ${frame.type} frame on channel ${frame.channel}`);
      return this.control(method);
    }
    const channel = this.channels.get(frame.channel);
    if (channel) channel.receive(frame);
    else if (method?.name === 'channel.open') this.openChannel(frame.channel, this.client);
    else if (method?.name !== 'channel.close-ok')
      throw new Refusal('channelError', "expected 'channel.open'");
  }

  private control(method: MethodFrame): void {
    const { output, broker } = this;
    const { name, fields } = method;
    if (name !== (this.state === 'open' ? 'connection.update-secret' : this.state)) throw unexpected(method);
    if (name === 'connection.start-ok') {
      const { capabilities } = fields.clientProperties;
      if (isTable(capabilities)) this.capabilities = capabilities;
      this.user = authenticate(broker.settings, fields);
      this.state = 'connection.tune-ok';
      output.method(0, 'connection.tune', TUNE_OFFER);
    } else if (name === 'connection.tune-ok') {
      checkTuning(broker.settings, fields);
      this.parser.frameMax = output.writer.frameMax = fields.frameMax;
      this.channelMax = fields.channelMax;
      if (fields.heartbeat > 0)
        this.heartbeatTimer = setInterval(() => this.beat(), fields.heartbeat * 500).unref();
      this.state = 'connection.open';
    } else if (name === 'connection.open') {
      const wantsCancel = this.capabilities.consumer_cancel_notify === true;
      this.client = { broker, host: broker.openHost(fields.virtualHost), user: this.user, wantsCancel };
      this.state = 'open';
      output.method(0, 'connection.open-ok');
    } else {
      output.method(0, 'connection.update-secret-ok');
    }
  }

  private openChannel(id: number, client: ConnectedClient): void {
    const { size } = this.channels;
    if (size >= this.channelMax) {
      throw new Refusal(
        'notAllowed',
        `number of channels opened (${size}) has reached the negotiated channel_max (${this.channelMax})`,
      );
    }
    this.channels.set(id, new BrokerChannel(client, this.output.outlet(id), () => this.channels.delete(id)));
    this.output.method(id, 'channel.open-ok');
  }

  /** Heartbeats run on real time: a client's timers do not move when the broker's clock is advanced. */
  private beat(): void {
    if (!this.output.active) this.output.heartbeat();
    this.output.active = false;
    if (this.blocked) this.silentTicks = 0;
    else if (++this.silentTicks > SILENT_TICKS) this.drop();
  }

  private refuse(refusal: Refusal, cause?: MethodName): void {
    if (this.state === 'closing' || this.state === 'closed') return;
    if (this.state === 'connection.start-ok' && !this.capabilities.authentication_failure_close)
      return this.end();
    this.release('closing');
    this.output.method(0, 'connection.close', closeFields(refusal, cause));
  }

  private end(): void {
    this.release('closed');
    this.output.flush();
    this.stream.end(() => this.stream.destroy());
  }

  private release(state: 'closing' | 'closed'): void {
    const { client } = this;
    if (this.state === 'closed') return;
    this.state = state;
    this.client = undefined;
    this.blocked = false;
    this.stream.resume();
    this.output.mute();
    clearInterval(this.heartbeatTimer);
    this.closeTimer ??= setTimeout(() => this.drop(), CLOSE_TIMEOUT).unref();
    if (!client) return;
    for (const channel of this.channels.values()) channel.release();
    this.channels.clear();
    for (const queue of client.host.queues.values()) if (queue.owner === client) queue.delete();
  }
}

function checkText({ name, fields }: MethodFrame): void {
  if (name === 'basic.ack' || METHOD_BY_NAME.get(name)!.hasContent) return;
  if (Object.values(fields).every((value) => typeof value !== 'string' || value.isWellFormed())) return;
  throw new Refusal('frameError', 'Malformed UTF-8 in shortstr');
}

function toRefusal(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (!(error instanceof ProtocolError)) return new Refusal('internalError', String(error));
  const reasons = Object.keys(ReplyCode) as (keyof typeof ReplyCode)[];
  return new Refusal(
    reasons.find((reason) => ReplyCode[reason] === error.replyCode) ?? 'frameError',
    error.message,
  );
}
