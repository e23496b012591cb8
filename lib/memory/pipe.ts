import { Duplex } from 'node:stream';
import type { Scheduler } from './scheduler.js';

/** How much may be written and unread before the writer has to wait, like a socket's buffer. */
const WINDOW = 256 * 1024;

/**
 * One end of an in-process connection. What is written arrives at the other end on a later iteration of the event loop.
 */
class PipeEnd extends Duplex {
  peer!: PipeEnd;
  private arriving: Buffer[] = [];
  private arrivingSize = 0;
  private peerEnded = false;
  private resumeWriter: (() => void) | undefined;

  constructor(private readonly scheduler: Scheduler) {
    super({ allowHalfOpen: false });
  }

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    // A copy, as the writer may reuse its buffers.
    this.peer.accept(Buffer.concat(chunks.map(({ chunk }) => chunk)), done);
  }

  override _read(): void {
    const resume = this.resumeWriter;
    this.resumeWriter = undefined;
    resume?.();
  }

  override _final(done: () => void): void {
    this.peer.acceptEnd();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.peer.acceptEnd();
    this.scheduler.nextIteration(() => this._read());
    done(error);
  }

  private accept(bytes: Buffer, done: () => void): void {
    if (this.destroyed) return done();
    if (this.arriving.push(bytes) === 1) this.scheduler.nextIteration(() => this.arrive());
    this.arrivingSize += bytes.length;
    if (bytes.length === 0 || this.arrivingSize + this.readableLength < WINDOW) done();
    else this.resumeWriter = done;
  }

  private arrive(): void {
    const pieces = this.arriving;
    this.arriving = [];
    this.arrivingSize = 0;
    if (!this.destroyed) this.push(pieces.length === 1 ? pieces[0] : Buffer.concat(pieces));
  }

  private acceptEnd(): void {
    if (this.peerEnded) return;
    this.peerEnded = true;
    this.scheduler.nextIteration(() => this.destroyed || this.push(null));
  }
}

export function createPipe(scheduler: Scheduler): [Duplex, Duplex] {
  const near = new PipeEnd(scheduler);
  const far = new PipeEnd(scheduler);
  near.peer = far;
  far.peer = near;
  return [near, far];
}

/** A stream that fails the way a socket does when nothing listens. */
export function refusedPipe(scheduler: Scheduler): Duplex {
  const stream = new Duplex({ read: () => undefined, write: () => undefined });
  const error = new Error('connect ECONNREFUSED: the in-memory broker refuses connections');
  scheduler.nextIteration(() =>
    stream.destroy(Object.assign(error, { code: 'ECONNREFUSED', syscall: 'connect' })),
  );
  return stream;
}
