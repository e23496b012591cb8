import { describe, expect, it } from '@jest/globals';
import { parseJson } from '../../lib/serialization/json.js';
import { useApps } from '../support/app.js';
import { until } from '../support/index.js';

/** JavaScript writes the number that is nearest to this integer with the same digits. */
const ROUND = 1234567890123456800n;
const ODD = 1234567890123456789n;

describe('64-bit ids', () => {
  const { boot } = useApps(() => 'memory://');
  const warningsIn = (logs) => logs.filter((line) => line.includes('largeIntegers'));

  async function receive(broker, queue, bodies) {
    const received = [];
    const subscription = await broker.subscribe(queue, (body) => void received.push(body));
    for (const body of bodies) await broker.publish(queue, body);
    await until(() => subscription.counts.acked === bodies.length);
    await subscription.stop();
    return received;
  }

  it.each([
    ['always-bigint', BigInt],
    ['always-string', String],
  ])('all have one type with %s', async (largeIntegers, convert) => {
    const { broker, logs } = await boot({ largeIntegers });
    const ids = Array.from({ length: 1000 }, (_, index) => ROUND + BigInt(index));

    expect(await receive(broker, 'ids', [ids])).toEqual([ids.map(convert)]);
    expect(warningsIn(logs)).toEqual([]);
  });

  it('begin at 2^53, and leave fractions, exponents and text alone', () => {
    const text = `[9007199254740991,9007199254740992,-9007199254740992,1e21,${ROUND}.5,"\\"${ROUND}"]`;

    expect(parseJson(text, 'always-bigint')).toEqual([
      2 ** 53 - 1,
      2n ** 53n,
      -(2n ** 53n),
      1e21,
      Number(ROUND),
      `"${ROUND}`,
    ]);
  });

  it('are all text when a body has no content type, and is only an id', async () => {
    const { broker } = await boot({ largeIntegers: 'always-bigint' });
    const { serializers } = broker.runtime.pipelines.context();

    for (const id of [ROUND, ODD]) expect(serializers.parse(Buffer.from(`${id}`))).toBe(`${id}`);
  });

  it.each([
    [undefined, 'bigint'],
    ['string', 'string'],
  ])('with largeIntegers %s cause one warning for a queue that has met both kinds', async (given, kind) => {
    const { broker, logs } = await boot({ largeIntegers: given });

    await receive(broker, 'round', [{ id: ROUND, small: 2 ** 53 - 1, text: `${ODD}` }]);
    await receive(broker, 'odd', [{ id: ODD, ratio: 1e300 }]);
    expect(warningsIn(logs)).toEqual([]);
    const received = await receive(broker, 'odd', [ROUND, ODD, ROUND]);

    expect(received.map((id) => typeof id)).toEqual(['number', kind, 'number']);
    expect(warningsIn(logs)).toEqual([expect.stringMatching(`^warn: .*"odd".*'always-${kind}'`)]);
  });
});
