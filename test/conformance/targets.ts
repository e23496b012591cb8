import { afterAll, beforeAll, describe } from '@jest/globals';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { describeRabbit, rabbitAtLeast, rabbitRelease, rabbitUrl } from '../support/index.js';

export const MODELLED = ['3.10', '4.0', '4.3'];

/**
 * Defines the same suite for every broker from the release `oldest` on. The `url` and `transport` of its target
 * are set when the tests run.
 */
export function describeEachBroker(define, oldest = MODELLED[0]) {
  if (rabbitAtLeast(oldest, rabbitRelease() ?? oldest)) {
    describeRabbit('RabbitMQ', () => {
      const target = {};
      beforeAll(() => void (target.url = rabbitUrl()));
      define(target);
    });
  }

  describe.each(MODELLED.filter((version) => rabbitAtLeast(oldest, version)))(
    'MemoryBroker as %s',
    (version) => {
      const memory = new MemoryBroker({ version });
      const target = { transport: memory.transport };
      beforeAll(async () => void (target.url = await memory.listen()));
      afterAll(() => memory.close());
      define(target);
    },
  );
}

/** The user and virtual host in a URL, as they appear in reply texts. */
export function loginOf(url) {
  const { username, password, pathname } = new URL(url);
  const [user, secret, vhost] = [username || 'guest', password || 'guest', pathname.slice(1) || '/'];
  return {
    user: decodeURIComponent(user),
    password: decodeURIComponent(secret),
    vhost: decodeURIComponent(vhost),
  };
}
