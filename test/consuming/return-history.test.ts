import { expect, it } from '@jest/globals';
import { ReturnHistory } from '../../lib/consuming/consumer/return-history.js';

const message = (text): any => ({ body: Buffer.from(text), properties: {}, redelivered: true });

it('A message that ran at each lost link is blamed for each, although its twin only waited', () => {
  const history = new ReturnHistory();
  for (let returns = 0; returns < 3; returns++)
    history.takenBack([message('poison'), message('sound')], [message('poison')], false);

  expect([history.recall(message('poison'), 3).blame, history.recall(message('sound'), 3).blame]).toEqual([
    3, 0,
  ]);
});
