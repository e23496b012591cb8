import type { Duplex } from 'node:stream';
import { EncodeError } from '../protocol/errors.js';
import { FrameWriter } from '../protocol/frame-writer.js';
import { FRAME_OVERHEAD } from '../protocol/frames.js';
import type { MethodInput, MethodName } from '../protocol/methods.js';
import type { Properties } from '../protocol/properties.js';
import type { Outlet } from './context.js';
import type { Scheduler } from './scheduler.js';

const CONGESTED_AT = 512 * 1024;

/** What one connection writes. Frames are gathered and go out together on the next iteration of the event loop. */
export class Output {
  readonly writer = new FrameWriter();
  /** Whether anything was written since this was last cleared. */
  active = false;
  private muted = false;
  private flushing = false;
  private starving = false;

  constructor(
    private readonly stream: Duplex,
    private readonly scheduler: Scheduler,
    /** Called when there is room again for deliveries that had to wait. */
    private readonly onRoom: () => void,
  ) {
    stream.on('drain', () => scheduler.nextIteration(() => this.flush()));
  }

  outlet(channel: number): Outlet {
    const isCongested = (): boolean =>
      (this.starving ||= this.writer.length + this.stream.writableLength > CONGESTED_AT);
    return {
      channel,
      get congested() {
        return isCongested();
      },
      send: (name, fields) => this.method(channel, name, fields),
      sendContent: (name, fields, properties, body) => this.content(channel, name, fields, properties, body),
    };
  }

  method<Name extends MethodName>(channel: number, name: Name, fields?: MethodInput<Name>): void {
    if (this.muted && channel !== 0) return;
    this.writer.method(channel, name, fields);
    this.flushSoon();
  }

  heartbeat(): void {
    this.writer.heartbeat();
    this.flush();
  }

  /** From now on, only frames on channel 0 are sent. */
  mute(): void {
    this.muted = true;
  }

  flush(): void {
    const { stream } = this;
    const chunks = this.writer.take();
    if (!stream.writable) return;
    stream.cork();
    for (const chunk of chunks) stream.write(chunk);
    stream.uncork();
    if (!this.starving || stream.writableLength > CONGESTED_AT) return;
    this.starving = false;
    this.onRoom();
  }

  private content<Name extends MethodName>(
    channel: number,
    name: Name,
    fields: MethodInput<Name>,
    properties: Properties,
    body: Buffer,
  ): void {
    if (this.muted) return;
    try {
      this.writer.content(channel, name, fields, properties, body);
    } catch (error) {
      if (!(error instanceof EncodeError)) throw error;
      // Like RabbitMQ, send a header frame whole even when it is over the size that this client agreed to.
      const split = (frameMax: number, sent: Properties): Buffer[] => {
        const writer = Object.assign(new FrameWriter(), { frameMax });
        writer.content(channel, name, fields, sent, body);
        const bytes = Buffer.concat(writer.take());
        const bodyStart = endOfFrame(bytes, endOfFrame(bytes, 0));
        return [bytes.subarray(0, bodyStart), bytes.subarray(bodyStart)];
      };
      const chunks = [
        ...this.writer.take(),
        split(2 ** 31, properties)[0],
        split(this.writer.frameMax, {})[1],
      ];
      if (this.stream.writable) this.stream.write(Buffer.concat(chunks as Buffer[]));
    }
    this.flushSoon();
  }

  private flushSoon(): void {
    this.active = true;
    if (this.flushing) return;
    this.flushing = true;
    this.scheduler.nextIteration(() => {
      this.flushing = false;
      this.flush();
    });
  }
}

function endOfFrame(bytes: Buffer, start: number): number {
  return start + bytes.readUInt32BE(start + 3) + FRAME_OVERHEAD;
}
