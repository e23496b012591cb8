import { clearInterval, setInterval } from 'node:timers';
import { Fifo } from '../common/fifo.js';
import { ProtocolError } from '../protocol/errors.js';
import { ReplyCode, type MethodFrame } from '../protocol/frames.js';
import type { MethodFields, MethodInput, MethodName } from '../protocol/methods.js';

export type SyncMethod = { [Name in MethodName]: `${Name}-ok` extends MethodName ? Name : never }[MethodName];
export type ReplyTo<Name extends SyncMethod> = MethodFields<`${Name}-ok` & MethodName>;

/** Run in step with the wire, for state that must change before the next frame. */
export interface CallHooks {
  onSent?: () => void;
  onReply?: () => void;
}

/** How long a call may go unanswered. */
export interface CallDeadline {
  timeout: number;
  /** Whether the broker has a reason not to answer now. */
  excused: () => boolean;
  onMissed: (name: SyncMethod) => void;
}

interface Call extends CallHooks {
  name: SyncMethod;
  fields: object | undefined;
  resolve: (reply: never) => void;
  reject: (error: unknown) => void;
}

/** AMQP replies carry no id, so a channel has one synchronous call out at a time and the rest wait here. */
export class CallQueue {
  private readonly calls = new Fifo<Call>();
  private failure: Error | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly send: (name: MethodName, fields: object | undefined) => void,
    private readonly deadline?: CallDeadline,
  ) {}

  call<Name extends SyncMethod>(
    name: Name,
    fields?: MethodInput<Name>,
    hooks?: CallHooks,
  ): Promise<ReplyTo<Name>> {
    return new Promise((resolve, reject) => {
      if (this.failure) return reject(this.failure);
      this.calls.push({ name, fields, resolve, reject, ...hooks });
      if (this.calls.length === 1) this.sendNext();
    });
  }

  answer(reply: MethodFrame, result: unknown = reply.fields): void {
    const call = this.calls.at(0);
    const name = reply.name === 'basic.get-empty' ? 'basic.get-ok' : reply.name;
    if (!call || name !== `${call.name}-ok`) {
      throw new ProtocolError(
        `The broker sent ${reply.name}, which nothing asked for.`,
        ReplyCode.commandInvalid,
      );
    }
    clearInterval(this.timer);
    this.calls.shift();
    call.onReply?.();
    call.resolve(result as never);
    this.sendNext();
  }

  fail(error: Error): void {
    this.failure ??= error;
    clearInterval(this.timer);
    for (const call of this.calls.drain()) call.reject(error);
  }

  private sendNext(): void {
    for (let call = this.calls.at(0); call; call = this.calls.at(0)) {
      try {
        this.send(call.name, call.fields);
        if (this.deadline) this.watch(call.name, this.deadline);
        return call.onSent?.();
      } catch (error) {
        this.calls.shift();
        call.reject(error);
      }
    }
  }

  /** In two halves, so that a process that was busy reads the answer before it gives up. */
  private watch(name: SyncMethod, { timeout, excused, onMissed }: CallDeadline): void {
    let halves = 0;
    const tick = (): void => {
      halves = excused() ? 0 : halves + 1;
      if (halves === 2) onMissed(name);
    };
    this.timer = setInterval(tick, timeout / 2).unref();
  }
}
