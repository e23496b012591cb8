import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Publish, Subscribe } from 'nestjs-amqp-broker';
import { useApps } from '../support/app.js';
import { startScriptedServer } from '../support/index.js';

describe("A handler's result that got no confirm", () => {
  const { boot } = useApps();

  it('is published again under the same id', async () => {
    @Injectable()
    class Billing {
      @Subscribe('orders', { retry: { attempts: 2, delay: 1 } })
      @Publish('invoices', { timeout: 300 })
      bill() {
        return 'invoice';
      }
    }
    const server = await startScriptedServer({ 'basic.publish': () => {} });
    const { app } = await boot({ url: server.url, shutdownTimeout: 50 }, { providers: [Billing] });
    try {
      const [consume] = await server.waitFor('basic.consume');
      consume.link.deliver(consume, '1');
      const [first, second] = await server.waitFor('basic.publish', 2);
      expect(second.fields.routingKey).toBe('invoices');
      expect(first.properties.messageId).toEqual(expect.any(String));
      expect(second.properties.messageId).toBe(first.properties.messageId);
    } finally {
      await app.close();
      await server.close();
    }
  });
});
