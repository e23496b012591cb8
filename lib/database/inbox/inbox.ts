import { describeMessage } from '../../pipeline/describe-message.js';
import type { IncomingOptions } from '../../config/route-options.js';
import { deliveriesOf, deliveryOf, type TrackedDelivery } from '../../consuming/delivery/delivery.js';
import type { InboxLayers } from '../../consuming/delivery/incoming-pipeline.js';
import { deferred } from '../../common/waiting.js';
import { PermanentError } from '../../protocol/errors.js';
import type { Message } from '../../pipeline/message.js';
import type { Layer } from '../../pipeline/plug.js';
import { KEY_KINDS, keyText } from '../message-key.js';
import { InboxCall, type CallParts } from './inbox-call.js';
import { inboxId } from './inbox-table.js';
import type { Semaphore } from './semaphore.js';

export interface InboxParts extends CallParts {
  /** Bounds the open transactions, so that a handler that also queries the pool always finds a connection. */
  places: Semaphore;
}

/** Runs each message's handler in a transaction that also records the message's id. */
export class Inbox implements InboxLayers {
  private readonly ids = new WeakMap<TrackedDelivery, string>();

  constructor(private readonly parts: InboxParts) {}

  identify(option: IncomingOptions['inbox']): Layer {
    const keyOf = typeof option === 'object' ? option.key : undefined;
    return (next) => (message) => {
      const key = keyText(keyOf ? keyOf(message) : message.messageId);
      if (key === undefined) throw noKey(keyOf !== undefined);
      const delivery = deliveryOf(message);
      this.ids.set(delivery, inboxId(delivery.session.queue, key));
      delivery.onOutcome((outcome) => {
        const overruled = delivery.facts.inbox === 'committed' && outcome !== 'ack' && outcome !== 'void';
        if (overruled) warnOfLateFailure(message);
      });
      return next(message);
    };
  }

  transact(timeLimit: Layer): Layer {
    const { places } = this.parts;
    return (next, context) => async (message) => {
      const deliveries = deliveriesOf(message);
      if (!(await places.enter(deliveries[0]!.session.retired))) {
        for (const delivery of deliveries) delivery.withdraw();
        return;
      }
      // A timeout fails the attempt at once, though the place is taken until the transaction has ended.
      const result = deferred();
      const call = new InboxCall(this.parts, {
        message,
        handler: next,
        ids: new Map(deliveries.map((delivery) => [delivery, this.ids.get(delivery)!])),
        watch: (running) => void timeLimit(() => running, context)(message)?.catch(result.reject),
      });
      void call
        .run()
        .then(result.resolve, result.reject)
        .finally(() => places.leave());
      return result.promise;
    };
  }
}

function noKey(hasKeyFunction: boolean): PermanentError {
  const why = hasKeyFunction
    ? `The key function of its route's inbox must return ${KEY_KINDS}, and not an empty one.`
    : 'It has no messageId, so the inbox cannot tell it from a duplicate. Have its publisher set one, or give the route inbox: { key }.';
  return new PermanentError(why, { code: 'NO_MESSAGE_ID' });
}

function warnOfLateFailure(message: Message): void {
  message.context.logger.warn(
    `${describeMessage(message)} was failed by a plug outside its inbox transaction, which had committed. Its handler will not run again.`,
  );
}
