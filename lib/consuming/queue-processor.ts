import type { EventSink } from '../common/emitter.js';
import type { EventLoopWatch } from '../common/event-loop-watch.js';
import type { KeyedMutex } from '../common/keyed-mutex.js';
import type { Log } from '../common/log.js';
import { describeThrown } from '../common/thrown.js';
import type { FailedEvent, MessageEvent } from '../pipeline/message-events.js';
import { lifetimeOf } from '../pipeline/origin.js';
import type { AsyncContext } from '../publishing/async-context.js';
import type { CopyPublisher } from '../publishing/copy-publisher.js';
import { priorityLevelOf } from '../rabbitmq/priorities.js';
import { compilePipeline, type PipelineParts } from './compile-pipeline.js';
import { CancelGate } from './consumer/cancel-gate.js';
import type { ConsumedQueue } from './consumer/consumed-queue.js';
import { ReturnHistory } from './consumer/return-history.js';
import { ReturnPolicy, type QueueTraits } from './consumer/return-policy.js';
import type { ConsumerSession, SessionHooks } from './consumer/session.js';
import { Copier } from './delivery/copier.js';
import { CopySender } from './delivery/copy-sender.js';
import { TrackedDelivery } from './delivery/delivery.js';
import { Dispatcher } from './delivery/dispatcher.js';
import { HandlerRouter } from './delivery/handler-router.js';
import { InPlaceHistory } from './delivery/in-place-history.js';
import { InPlaceWaits } from './delivery/in-place.js';
import type { IncomingPipeline } from './delivery/incoming-pipeline.js';
import { Renewer } from './delivery/renewer.js';
import { Settler } from './delivery/settler.js';
import { SideQueues } from './delivery/side-queues.js';
import type { Breaker } from './flow/breaker.js';
import { FlowControl } from './flow/flow-control.js';
import { Intake, type IntakeParts } from './flow/intake.js';
import { Isolation } from './flow/isolation.js';

export interface ProcessorParts extends Omit<PipelineParts, 'flow'> {
  copies: CopyPublisher;
  events: EventSink<MessageEvent | FailedEvent>;
  log: Log;
  backoff: readonly number[];
  asyncContext: AsyncContext;
  eventLoop: EventLoopWatch;
  suspects: KeyedMutex;
}

/** Joins the parts that take one queue's deliveries from their arrival to their outcome. */
export class QueueProcessor {
  readonly flow: FlowControl;
  readonly policy: ReturnPolicy;
  readonly settler: Settler;
  readonly sideQueues: SideQueues;
  readonly waits: InPlaceWaits;
  private readonly history = new ReturnHistory();
  private readonly inPlaceHistory = new InPlaceHistory();
  private readonly gate = new CancelGate();
  private readonly firstPipeline: IncomingPipeline;
  private readonly intakeParts: IntakeParts;

  constructor(
    private readonly queue: ConsumedQueue,
    /** The traits of the queue that deliveries come from, which can be a partition. */
    private readonly traits: QueueTraits,
    breaker: Breaker | undefined,
    neighbours: () => readonly SideQueues[],
    {
      copies,
      events,
      log,
      backoff,
      asyncContext,
      eventLoop,
      suspects,
      pipelines,
      createReplier,
      inbox,
    }: ProcessorParts,
  ) {
    const { plan } = queue;
    const { history, inPlaceHistory, gate } = this;
    const flow = new FlowControl(plan, breaker, asyncContext, eventLoop);
    const policy = new ReturnPolicy(traits);
    const sideQueues = new SideQueues(queue, neighbours, log);
    const copier = new Copier(queue, sideQueues, new CopySender(copies, log), log, backoff);
    const renewer = new Renewer(copier, gate, policy, log);
    const waits = new InPlaceWaits(flow, log);
    const rerun = (delivery: TrackedDelivery): void => void dispatcher.run(delivery);
    const settler: Settler = new Settler({
      queue,
      copier,
      renewer,
      waits,
      inPlaceHistory,
      rerun,
      policy,
      history,
      events,
      log,
      backoff,
    });
    const compiled = plan.handlers.map((one) =>
      compilePipeline(one, plan, { pipelines, flow, createReplier, inbox }),
    );
    const dispatcher = new Dispatcher(
      new HandlerRouter(plan, compiled, queue.bindings, log),
      settler,
      eventLoop,
    );
    const isolation = new Isolation(flow, policy, suspects);
    this.flow = flow;
    this.policy = policy;
    this.settler = settler;
    this.sideQueues = sideQueues;
    this.waits = waits;
    this.firstPipeline = compiled[0]!;
    this.intakeParts = { flow, dispatcher, settler, policy, history, isolation };
  }

  hooksFor(session: ConsumerSession): SessionHooks {
    const { type, arguments: args, release } = this.traits;
    const levelOf = this.policy.asksForOrder ? undefined : priorityLevelOf(type, args, release);
    const intake = new Intake(session, this.intakeParts, levelOf);
    return {
      onDelivery: (received, refusal, keyRefusal) => {
        const delivery = new TrackedDelivery(
          this.queue.bindings.asCopy(received, session.queue),
          session,
          this.firstPipeline,
        );
        delivery.refusal = refusal;
        delivery.keyRefusal = keyRefusal;
        delivery.inPlace = this.inPlaceHistory.take(delivery.received);
        session.unsettled.add(delivery);
        this.settler.counts.received++;
        // A stream ignores `expiration`.
        if (type === 'stream') this.queue.position.received(received);
        else delivery.lifetime = lifetimeOf(delivery.received, session.queue);
        intake.offer(delivery);
      },
      onRetired: () => {
        this.flow.dismissWaiting(session);
        intake.close();
      },
      onTakenBack: (cause) => this.takenBack(session, cause),
      cancel: (send) => this.gate.cancel(send),
      quorum: type === 'quorum',
      ordered: type === 'quorum' && this.policy.ordered,
    };
  }

  private takenBack(session: ConsumerSession, cause: Error): void {
    const deliveries = session.unsettled.toArray();
    const blameless = ({ state, obstacle }: TrackedDelivery): boolean =>
      state === 'waiting' || obstacle !== undefined;
    const waiting = deliveries.filter(blameless).map(({ received }) => received);
    const running = deliveries.filter((one) => !blameless(one)).map(({ received }) => received);
    this.history.takenBack(waiting, running, describeThrown(cause).code === 'CANCELLED');
  }
}
