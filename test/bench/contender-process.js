import { fork } from 'node:child_process';
import { on, once } from 'node:events';

/** Long enough for a loaded machine; a lost message would make the wait endless. */
const patienceFor = (count) => 60_000 + 2 * count;

/** Starts worker.js and resolves when its contender has connected. */
export async function startContender(options) {
  const child = fork(new URL('worker.js', import.meta.url), [JSON.stringify(options)], {
    execArgv: ['--expose-gc'],
    stdio: ['pipe', 'inherit', 'inherit', 'ipc'],
  });
  const messages = on(child, 'message');
  const exit = once(child, 'exit').then(([code, signal]) => signal ?? code);
  const failure = (text) => new Error(`${options.contender} ${text}`);
  // A write to a dead process is reported as its exit.
  child.stdin.on('error', () => {});

  async function within(patience, goal, promise) {
    let timer;
    const deadline = new Promise((_, reject) => {
      timer = setTimeout(() => reject(failure(`did not ${goal} in ${patience} ms`)), patience);
    });
    try {
      return await Promise.race([promise, deadline]);
    } catch (error) {
      child.kill('SIGKILL');
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }
  async function answer(goal, count = 0) {
    const ended = exit.then((status) => Promise.reject(failure(`ended (${status}) and did not ${goal}`)));
    return (await within(patienceFor(count), goal, Promise.race([messages.next(), ended]))).value[0];
  }

  await answer('start');
  return {
    /** Measures one round. The process is frozen while `prepare` runs. */
    async measure(round, prepare) {
      child.send(round);
      await answer('get ready');
      await prepare();
      child.stdin.write('.');
      return answer(`finish ${round.count} messages`, round.count);
    },
    async close({ checkSingletons }) {
      child.send({ close: true, checkSingletons });
      const status = await within(patienceFor(0), 'close', exit);
      if (status !== 0) throw failure(`ended (${status}) while closing`);
    },
    kill: () => child.kill('SIGKILL'),
  };
}
