// The measured loops, the same for every contender. Each resolves with `close()` and `run(latencies)`, which
// moves one message for each element of `latencies` and stores there how many milliseconds it took.
import { setTimeout as sleep } from 'node:timers/promises';
import { bodies, FIRST_ID } from './wire.js';

/** Runs `step(index)` for every index, `inFlight` at a time. */
async function keepInFlight(inFlight, latencies, step, check) {
  let next = 0;
  async function lane() {
    while (next < latencies.length) {
      const index = next++;
      const start = performance.now();
      const result = await step(index);
      latencies[index] = performance.now() - start;
      check?.(result, index);
    }
  }
  await Promise.all(Array.from({ length: inFlight }, lane));
}

/** Ends the process: a throw inside a handler would only be retried. */
function fail(reason) {
  console.error(reason);
  process.exit(1);
}

/** Real handlers are async, and wait for something. This waits as briefly as it can, so that only the client is measured. */
const asHandler = (work) => async (body) => {
  await Promise.resolve();
  return work(body);
};

/** Returns a check that a body is the whole message of an index. */
function checker(size) {
  const { length } = bodies(size)(0).note;
  return (body, index) => {
    if (body?.id === FIRST_ID + index && body.note.length === length) return;
    fail(`Expected message ${FIRST_ID + index}, whole, but got ${JSON.stringify(body)?.slice(0, 80)}`);
  };
}

export async function publish(contender, options) {
  const { send, close } = await contender.publisher(options);
  const bodyOf = bodies(options.size);
  return { close, run: (latencies) => keepInFlight(options.inFlight, latencies, (i) => send(bodyOf(i))) };
}

/** A backlog has no sending time, so latency is how long a prefetch slot takes to bring its next message. */
export async function consume(contender, options) {
  const { inFlight: prefetch } = options;
  const check = checker(options.size);
  const slots = new Float64Array(prefetch);
  let latencies, received, finish;

  function handle(body) {
    check(body, received);
    const now = performance.now();
    latencies[received] = now - slots[received % prefetch];
    slots[received % prefetch] = now;
    received++;
    // One more turn of the event loop, for the last acks.
    if (received === latencies.length) setImmediate(finish);
  }
  const run = (target) =>
    new Promise((resolve) => {
      [latencies, received, finish] = [target, 0, resolve];
      slots.fill(performance.now());
    });
  const { close } = await contender.consumer({ ...options, prefetch, handle: asHandler(handle) });
  return { close, run };
}

export async function rpc(contender, options) {
  const { inFlight, size } = options;
  const prefetch = Math.max(inFlight, 50);
  const { send, close } = await contender.rpc({ ...options, prefetch, handle: asHandler((body) => body) });
  const bodyOf = bodies(size);
  const check = checker(size);
  return { close, run: (latencies) => keepInFlight(inFlight, latencies, (i) => send(bodyOf(i)), check) };
}

/** A message is done when its copy in the error queue is confirmed. */
export async function park(contender, options) {
  const { parked, close } = await contender.parker({ ...options, prefetch: options.inFlight });
  let goal = 0;
  async function run({ length }) {
    goal += length;
    while (parked() < goal) await sleep(2);
  }
  return { close, run, hasNoLatency: true };
}

export async function replay(contender, options) {
  const { replay: replayAll, close } = await contender.replayer({ ...options, prefetch: options.inFlight });
  return { close, run: ({ length }) => replayAll(length), hasNoLatency: true };
}

/** Publishes and consumes at once. A message is done when it is both confirmed and handled. */
export async function relay(contender, options) {
  const { inFlight, size } = options;
  const bodyOf = bodies(size);
  const check = checker(size);
  const waiting = new Map();

  function handle(body) {
    const arrive = waiting.get(body.id);
    if (!waiting.delete(body.id)) fail(`Message ${body.id} came twice, or was never sent`);
    arrive(body);
  }
  async function step(index) {
    const body = bodyOf(index);
    const arrival = new Promise((resolve) => waiting.set(body.id, resolve));
    await send(body);
    return arrival;
  }
  const { send, close } = await contender.relay({
    ...options,
    prefetch: inFlight,
    handle: asHandler(handle),
  });
  return { close, run: (latencies) => keepInFlight(inFlight, latencies, step, check) };
}
