import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { connect } from '../../lib/client/index.js';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { describeRabbit, rabbitAtLeast, rabbitUrl, uniqueName } from '../support/index.js';
import { Player, programs } from './player.js';
import { MODELLED } from './targets.js';

const seed = Number(process.env.DIFFERENTIAL_SEED ?? 1);
const runs = Number(process.env.DIFFERENTIAL_RUNS ?? 12);

async function play(program, prefix, options) {
  const player = new Player(await connect(rabbitUrl(), options), prefix);
  try {
    const results = [];
    for (const step of program) results.push(`${JSON.stringify(step)} => ${await player.play(step)}`);
    return results;
  } finally {
    await player.close();
  }
}

describeRabbit('random programs', () => {
  it.each(fc.sample(programs, { seed, numRuns: runs }).map((program, run) => [run, program]))(
    `give the same results on RabbitMQ and MemoryBroker (seed ${seed}, run %i)`,
    async (_, program) => {
      const version = MODELLED.findLast((release) => rabbitAtLeast(release));
      const memory = new MemoryBroker({ version });
      const prefix = uniqueName('differential');
      const [real, modelled] = await Promise.all([
        play(program, prefix),
        play(program, prefix, { transport: memory.transport }),
      ]);
      await memory.close();
      expect(modelled).toEqual(real);
      expect(real.filter((result) => result.includes('"deliveryTag"')).length).toBeGreaterThan(0);
    },
  );
});
