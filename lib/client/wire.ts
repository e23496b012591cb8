import { Socket } from 'node:net';
import { performance } from 'node:perf_hooks';
import type { Duplex } from 'node:stream';
import { clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } from 'node:timers';
import type { Emitter } from '../common/emitter.js';
import { FrameParser } from '../protocol/frame-parser.js';
import { FrameWriter } from '../protocol/frame-writer.js';
import { PROTOCOL_HEADER, type Frame } from '../protocol/frames.js';
import type { MethodInput, MethodName } from '../protocol/methods.js';
import type { Direction } from './options.js';
import { ReadPacer, REST } from './read-pacer.js';
import { LENT_DATA } from './socket.js';

// Taken at load, so that a test's fake timers do not leave a socket paused.
const setRealTimeout = setTimeout;

/** Past this, writing at once lets the broker work while more is encoded. */
const EAGER_FLUSH_BYTES = 16 * 1024;
const LINGER = 5;
const CONGESTION_BYTES = 1024 * 1024;
const LARGEST_HEADER_FRAME = 16 * 1024 * 1024;
const HEARTBEAT_TICKS_OF_SILENCE = 4;

export interface WireEvents {
  /** Every decoded frame. Outgoing frames are decoded only while someone listens. */
  frame: [direction: Direction, frame: Frame];
  /** The raw bytes. */
  bytes: [direction: Direction, bytes: Buffer];
  /** The write buffer has emptied after being congested. */
  drain: [];
}

export interface WireReceiver {
  onFrame(frame: Frame): void;
  /** The stream ended, or cannot be read any further. */
  onEnd(error: unknown): void;
}

/** Frames over a stream. What is written in one iteration of the event loop leaves in one write. */
export class Wire {
  readonly writer: FrameWriter;
  readonly pacer = new ReadPacer();
  receiver!: WireReceiver;
  reads = 0;
  /** Whether frames, other than heartbeats, have been written since the last read. */
  unanswered = false;
  private readonly parser: FrameParser;
  private beforeFlush: (() => void)[] = [];
  private flushScheduled = false;
  private readonly lingering: (() => void)[] = [];
  private lingerTimer: NodeJS.Timeout | undefined;
  private lastTickAt = 0;
  /** The last tick of the heartbeat came far too late, and no tick has come on time since. */
  private thawed = false;
  private heartbeatTimer: NodeJS.Timeout | undefined;
  private silentTicks = 0;
  private heartbeat = 0;
  private lastWrite = 0;
  private readable = true;

  /** @internal */
  constructor(
    private readonly stream: Duplex,
    private readonly events: Pick<Emitter<WireEvents>, 'emit' | 'hasListeners'>,
    readonly tableDepth: number,
  ) {
    this.writer = new FrameWriter(tableDepth);
    this.parser = new FrameParser(
      (frame) => {
        if (events.hasListeners('frame')) events.emit('frame', 'in', owned(frame));
        if (this.readable) this.receiver.onFrame(frame);
      },
      { tableDepth, headerFrameMax: LARGEST_HEADER_FRAME, reuseFullFrames: true },
    );
  }

  start(receiver: WireReceiver): void {
    this.receiver = receiver;
    const { stream } = this;
    const ended = (): void => this.fail(stream.errored ?? new Error('the peer closed the socket'));
    if (stream.destroyed) return ended();
    stream.on('data', (chunk: Buffer) => this.read(chunk, false));
    stream.on(LENT_DATA, (chunk: Buffer) => {
      this.read(chunk, true);
      if (this.pacer.shouldRest(chunk.length)) this.rest();
    });
    stream.on('drain', () => this.events.emit('drain'));
    stream.on('error', (error) => this.fail(error));
    stream.on('end', ended).on('close', ended);
    const header = Buffer.from(PROTOCOL_HEADER, 'latin1');
    this.events.emit('bytes', 'out', header);
    stream.write(header);
  }

  set frameMax(size: number) {
    this.writer.frameMax = this.parser.frameMax = size;
  }

  /** Whether the peer has fallen behind. `drain` follows when it has caught up. */
  get congested(): boolean {
    return this.stream.writableLength > CONGESTION_BYTES && this.stream.writableNeedDrain;
  }

  send<Name extends MethodName>(channel: number, name: Name, fields?: MethodInput<Name>): void {
    this.writer.method(channel, name, fields);
    this.written();
  }

  /** To be called after using `writer`. */
  written(): void {
    this.unanswered = true;
    if (this.writer.length >= EAGER_FLUSH_BYTES) this.writeOut();
    else this.scheduleFlush();
  }

  /** Runs `task` just before the next flush, so that it can write one frame for all that has piled up. */
  defer(task: () => void): void {
    this.beforeFlush.push(task);
    this.scheduleFlush();
  }

  /** Runs `task` within a few milliseconds, with those of other channels, so that they all share one write. */
  linger(task: () => void): void {
    if (this.lingering.push(task) > 1) return;
    this.lingerTimer = setTimeout(this.endLingering, LINGER);
  }

  readonly flush = (): void => {
    while (this.beforeFlush.length > 0) {
      const tasks = this.beforeFlush;
      this.beforeFlush = [];
      for (const task of tasks) task();
    }
    this.flushScheduled = false;
    this.writeOut();
  };

  /** Silence is counted in ticks, not by the clock, so a stalled event loop is not taken for a dead peer. */
  startHeartbeat(interval: number, onSilence: () => void): void {
    this.heartbeat = interval;
    this.lastTickAt = Date.now();
    this.heartbeatTimer = setInterval(() => {
      this.thawed = Date.now() - this.lastTickAt > interval * 1.5;
      this.lastTickAt = Date.now();
      this.silentTicks++;
      if (this.silentTicks > HEARTBEAT_TICKS_OF_SILENCE) onSilence();
      else this.beatIfDue();
    }, interval / 2).unref();
  }

  /** The wall clock is asked, since the monotonic one stands still while a machine is suspended. */
  get wasFrozen(): boolean {
    if (this.heartbeat === 0) return false;
    return this.thawed || Date.now() - this.lastTickAt > this.heartbeat * 1.5;
  }

  /** Runs at once the tasks that would wait for a timer or for the end of this iteration, and sends what they write. */
  keepAlive(): void {
    clearTimeout(this.lingerTimer);
    this.endLingering();
    this.flush();
    this.beatIfDue();
  }

  private readonly endLingering = (): void => {
    for (const task of this.lingering.splice(0)) task();
  };

  private beatIfDue(): void {
    if (this.heartbeat === 0 || performance.now() - this.lastWrite < this.heartbeat / 4) return;
    this.writer.shrink();
    this.writer.heartbeat();
    this.writeOut();
  }

  /** Stops reading, hands what is written to the stream, and closes it without waiting for the peer. */
  destroy(): void {
    this.readable = false;
    clearInterval(this.heartbeatTimer);
    clearTimeout(this.lingerTimer);
    this.writeOut();
    this.stream.destroy();
  }

  private scheduleFlush(): void {
    if (this.flushScheduled) return;
    this.flushScheduled = true;
    setImmediate(this.flush);
  }

  private writeOut(): void {
    const chunks = this.writer.take();
    const { stream } = this;
    if (chunks.length === 0 || !stream.writable) return;
    this.lastWrite = performance.now();
    if (this.events.hasListeners('bytes') || this.events.hasListeners('frame')) this.observe(chunks);
    if (chunks.length > 1) stream.cork();
    for (const chunk of chunks) stream.write(chunk);
    if (chunks.length > 1) stream.uncork();
    this.recycle();
  }

  /** A socket with nothing left to write has handed all to the system. Other streams may keep what they were given. */
  private recycle(): void {
    if (this.stream instanceof Socket && this.stream.writableLength === 0) this.writer.recycle();
  }

  private observe(chunks: Buffer[]): void {
    const parser = new FrameParser((frame) => this.events.emit('frame', 'out', frame));
    parser.frameMax = this.writer.frameMax;
    for (const chunk of chunks.map((bytes) => Buffer.from(bytes))) {
      this.events.emit('bytes', 'out', chunk);
      if (this.events.hasListeners('frame')) parser.push(chunk);
    }
  }

  private read(chunk: Buffer, lent: boolean): void {
    if (!this.readable) return;
    this.silentTicks = 0;
    this.reads++;
    this.unanswered = false;
    if (this.events.hasListeners('bytes')) this.events.emit('bytes', 'in', Buffer.from(chunk));
    this.recycle();
    try {
      this.parser.push(chunk, lent);
    } catch (error) {
      this.fail(error);
    }
  }

  private rest(): void {
    const { stream } = this;
    stream.pause();
    setRealTimeout(() => stream.resume(), REST);
  }

  private fail(error: unknown): void {
    if (!this.readable) return;
    this.readable = false;
    this.receiver.onEnd(error);
  }
}

function owned(frame: Frame): Frame {
  if (frame.type !== 'body' || !frame.lent) return frame;
  return { type: 'body', channel: frame.channel, payload: Buffer.from(frame.payload) };
}
