import { ProtocolError } from './errors.js';
import { ReplyCode, type Frame, type HeaderFrame, type MethodFrame } from './frames.js';
import { METHOD_BY_NAME } from './methods.js';

export type ContentMethod = MethodFrame<'basic.publish' | 'basic.return' | 'basic.deliver' | 'basic.get-ok'>;

export interface AssemblerTarget {
  onMethod(method: MethodFrame): void;
  /** `body` is undefined when the body was over the limit. Its bytes were then counted, but never kept. */
  onContent(method: ContentMethod, header: HeaderFrame, body: Buffer | undefined): void;
}

/** Joins one channel's method, header and body frames into messages. */
export class ContentAssembler {
  private method: ContentMethod | undefined;
  private header: HeaderFrame | undefined;
  private body: Buffer | undefined;
  private received = 0;

  constructor(
    private readonly target: AssemblerTarget,
    private readonly maxBodySize = Infinity,
  ) {}

  push(frame: Frame): void {
    if (frame.type === 'method' && !this.method) {
      if (METHOD_BY_NAME.get(frame.name)!.hasContent) this.method = frame as ContentMethod;
      else this.target.onMethod(frame);
    } else if (frame.type === 'header' && this.method && !this.header) {
      this.header = frame;
      if (frame.bodySize === 0) this.finish(Buffer.alloc(0));
    } else if (frame.type === 'body' && this.header) {
      this.append(frame.payload, frame.lent === true, this.header.bodySize);
    } else {
      throw new ProtocolError(
        `Unexpected ${frame.type} frame on channel ${frame.channel}.`,
        ReplyCode.unexpectedFrame,
      );
    }
  }

  private append(piece: Buffer, lent: boolean, size: number): void {
    this.received += piece.length;
    if (this.received > size) throw new ProtocolError('A body is longer than its header says.');
    if (size > this.maxBodySize) {
      if (this.received === size) this.finish(undefined);
    } else if (piece.length === size && !lent) {
      this.finish(piece);
    } else {
      (this.body ??= Buffer.allocUnsafe(size)).set(piece, this.received - piece.length);
      if (this.received === size) this.finish(this.body);
    }
  }

  private finish(body: Buffer | undefined): void {
    const { method, header } = this;
    this.method = this.header = this.body = undefined;
    this.received = 0;
    this.target.onContent(method!, header!, body);
  }
}
