import { clearTimeout, setTimeout } from 'node:timers';
import { Message } from '../pipeline/message.js';
import type { Step } from '../pipeline/plug.js';
import { Job, jobOf } from './job.js';

interface Member {
  message: Message;
  resolve: () => void;
  reject: (error: unknown) => void;
}

/** A stand-in for a whole batch, which lets it pass the same layers as a single message does. */
export type Batch = Message<Message[]>;

/** The end of each message's pipeline on a batch route. It ends when the message's batch has run. */
export class Batcher {
  private members: Member[] = [];
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly options: { size: number; wait: number },
    private readonly run: Step,
  ) {}

  readonly collect: Step = (message) => {
    const job = jobOf(message);
    if (!job.session.live) return job.withdraw();
    return new Promise((resolve, reject) => {
      const count = this.members.push({ message, resolve, reject });
      if (count >= Math.min(this.options.size, job.session.prefetch)) this.flush();
      else this.timer ??= setTimeout(() => this.flush(), this.options.wait);
    });
  };

  /** Also to be called when a session retires, so that no batch mixes two. */
  flush(): void {
    const { members } = this;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.members = [];
    if (members.length > 0) void this.runBatch(members);
  }

  private async runBatch(members: readonly Member[]): Promise<void> {
    const messages = members.map(({ message }) => message);
    const first = messages[0]!;
    const batch: Batch = new Message(
      first.context,
      first.route,
      first.exchange,
      first.routingKey,
      {},
      {},
      messages,
    );
    batch.queue = first.queue;
    const { delivery, session } = jobOf(first);
    const job = new Job(delivery, session, batch, undefined);
    const decisions = messages.map((message) => message.decisions);
    batch.signal.addEventListener('abort', () =>
      messages.forEach((message) => message.abort(batch.signal.reason)),
    );
    let failure: { error: unknown } | undefined;
    session.jobs.add(job);
    try {
      await this.run(batch);
    } catch (error) {
      failure = { error };
    }
    session.finish(job);
    for (const [index, { message, resolve, reject }] of members.entries()) {
      const own = jobOf(message);
      if (job.withdrawn) own.withdraw();
      // A message that the handler has dealt with keeps that outcome.
      const fails = failure && message.decisions === decisions[index];
      own.threw = Boolean(fails);
      own.excused = job.excused && (own.threw || message.status === 'retry');
      if (fails) reject(failure!.error);
      else resolve();
    }
  }
}
