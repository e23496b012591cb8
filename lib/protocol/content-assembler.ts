import { ProtocolError } from './errors.js';
import { ReplyCode, type Frame, type HeaderFrame, type MethodFrame } from './frames.js';
import { METHOD_BY_NAME } from './methods.js';

export type ContentMethod = MethodFrame<'basic.publish' | 'basic.return' | 'basic.deliver' | 'basic.get-ok'>;

export interface AssemblerTarget {
  onMethod(method: MethodFrame): void;
  /** `body` is undefined when it was over the limit: it was counted and never held. */
  onContent(method: ContentMethod, header: HeaderFrame, body: Buffer | undefined): void;
}

/** Joins one channel's method, header and body frames into messages. */
export class ContentAssembler {
  private method: ContentMethod | undefined;
  private header: HeaderFrame | undefined;
  private pieces: Buffer[] = [];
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
      this.append(frame.payload, this.header.bodySize);
    } else {
      throw new ProtocolError(
        `Unexpected ${frame.type} frame on channel ${frame.channel}.`,
        ReplyCode.unexpectedFrame,
      );
    }
  }

  private append(piece: Buffer, size: number): void {
    this.received += piece.length;
    if (this.received > size) throw new ProtocolError('A body is longer than its header says.');
    if (size > this.maxBodySize) {
      if (this.received === size) this.finish(undefined);
    } else if (piece.length === size) {
      this.finish(piece);
    } else if (piece.length > 0 && this.pieces.push(piece) && this.received === size) {
      this.finish(Buffer.concat(this.pieces.splice(0), size));
    }
  }

  private finish(body: Buffer | undefined): void {
    const { method, header } = this;
    this.method = this.header = undefined;
    this.received = 0;
    this.target.onContent(method!, header!, body);
  }
}
