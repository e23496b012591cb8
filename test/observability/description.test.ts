import { afterEach, describe, expect, it } from '@jest/globals';
import { Parser } from '@asyncapi/parser';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import {
  AmqpModule,
  Broker,
  createAsyncApiDocument,
  createMermaidDiagram,
  Publish,
  Respond,
  Subscribe,
} from 'nestjs-amqp-broker';
import * as v from 'valibot';
import { z } from 'zod';

const apps = [];
let dials = 0;
afterEach(async () => {
  await Promise.all(apps.splice(0).map((app) => app.close()));
  expect(dials).toBe(0);
});

async function compile(options, providers = [], imports = []) {
  const url = () => (dials++, 'memory://');
  const root = AmqpModule.forRoot({ url, appName: 'billing', logger: false, ...options });
  const app = await Test.createTestingModule({ imports: [root, ...imports], providers }).compile();
  apps.push(app);
  return app;
}

function handlerOf(route, options, method = 'handle') {
  @Injectable()
  class Worker {
    @Subscribe(route, options)
    [method]() {}
  }
  return Worker;
}

const parser = new Parser();
const problemsOf = (diagnostics) =>
  diagnostics
    .filter(({ severity }) => severity < 2)
    .map(({ message, path }) => `${path.join('/')}: ${message}`);

/** The document as the real parser reads it, which must find no error and no warning. */
async function parsed(json) {
  const { document, diagnostics } = await parser.parse(JSON.stringify(json));
  expect(problemsOf(diagnostics)).toEqual([]);
  return document;
}

const payloadOf = (document, operation) =>
  document.operations().get(operation).messages().all()[0].json().payload;

const Order = z.object({ id: z.string(), quantity: z.number().default(1) });

@Injectable()
class Billing {
  @Subscribe('orders', { schema: Order, type: ['placed', 'changed'] })
  @Publish('invoiced')
  invoice() {}

  @Respond('quotes')
  quote() {}

  @Subscribe('prices', { temporary: true, exchange: 'shop', routingKey: 'price.#', retry: false })
  refresh() {}

  @Publish('emails')
  remind() {}
}

const shop = () =>
  compile(
    {
      topology: {
        exchanges: [
          { name: 'shop', alternateExchange: 'strays' },
          { name: 'strays', type: 'fanout' },
          { name: 'audit', type: 'headers' },
        ],
        queues: [
          { name: 'billing.orders', type: 'quorum', exchange: 'shop', routingKey: ['order.*', 'refund'] },
          { name: 'europe', deadLetterExchange: 'strays' },
        ],
        bindings: [
          { type: 'exchange', source: 'shop', destination: 'audit' },
          { source: 'audit', destination: 'europe', arguments: { 'x-match': 'any', region: 'eu', tier: 1 } },
        ],
      },
      incoming: { orders: { from: 'billing.orders' } },
      outgoing: {
        invoiced: { exchange: 'shop', to: 'invoice.created', contentEncoding: 'gzip', schema: Order },
      },
    },
    [Billing],
    [AmqpModule.forFeature({ outgoing: { seen: { exchange: 'shop', to: () => 'any', persistent: false } } })],
  );

const ODD_NAMES = [
  'a"]) --> b(["c',
  '<b>bold</b> &amp; #35;',
  '%%{init: {}}%%',
  '`*a*` _b_ $$c$$ fa:fa-user',
  'direction TB',
  'end',
  '__proto__',
  'a/b~1{c}?d',
  'a b',
  'a_b',
  'заказы|注文',
];

const odd = () =>
  compile(
    { outgoing: Object.fromEntries(ODD_NAMES.map((name) => [name, { exchange: name, to: name }])) },
    ODD_NAMES.map((name) =>
      handlerOf(name, { exchange: name, routingKey: name, type: name, schema: Order }, name),
    ),
  );

describe('The AsyncAPI document', () => {
  it('has an operation for each route, with its channel and its AMQP bindings', async () => {
    const servers = { production: { host: 'rabbit.example:5671', protocol: 'amqps' } };
    const json = createAsyncApiDocument(await shop(), { version: '2.1.0', servers });

    const document = await parsed(json);

    expect(json).toMatchObject({ info: { title: 'billing', version: '2.1.0' }, servers });
    const rows = document
      .operations()
      .all()
      .map((one) => [one.id(), one.action(), one.channels().all()[0].address()]);
    expect(rows.sort()).toEqual([
      ['receive.orders', 'receive', 'billing.orders'],
      ['receive.prices', 'receive', null],
      ['receive.quotes', 'receive', 'quotes'],
      ['send.emails', 'send', 'emails'],
      ['send.invoiced', 'send', 'invoice.created'],
      ['send.seen', 'send', '{key}'],
    ]);
    const { channels, operations, components } = json;
    expect(channels['billing.orders'].bindings).toEqual({
      amqp: {
        is: 'queue',
        queue: { name: 'billing.orders', durable: true, exclusive: false, autoDelete: false },
        bindingVersion: '0.3.0',
      },
    });
    expect(channels['shop.invoice.created'].bindings).toMatchObject({
      amqp: { is: 'routingKey', exchange: { name: 'shop', type: 'topic', durable: true } },
    });
    expect(channels['shop.order._']).toMatchObject({
      address: 'order.*',
      'x-routes-to': [{ queue: 'billing.orders' }],
    });
    expect(channels['shop.price._']).toMatchObject({ address: null, 'x-routing-key': 'price.#' });
    expect(operations['receive.orders']).toMatchObject({
      title: 'Billing.invoice',
      'x-error-queue': 'billing.orders.error',
    });
    expect(document.operations().get('receive.quotes').reply().address().location()).toContain('replyTo');
    expect(operations['send.seen'].bindings).toMatchObject({ amqp: { deliveryMode: 1 } });
    expect(components.messages.changed.bindings).toMatchObject({ amqp: { messageType: 'changed' } });
    expect(components.messages.invoiced.bindings).toMatchObject({ amqp: { contentEncoding: 'gzip' } });
    // On the wire a default is still missing on the way in, and filled in on the way out.
    expect(payloadOf(document, 'receive.orders').required).toEqual(['id']);
    expect(payloadOf(document, 'send.invoiced').required).toEqual(['id', 'quantity']);
  });

  it('is checked down to its bindings by the parser', async () => {
    const json = createAsyncApiDocument(await shop());
    json.channels.quotes.bindings = { amqp: { is: 'neither', bindingVersion: '0.3.0' } };
    expect(problemsOf(await parser.validate(JSON.stringify(json)))).not.toEqual([]);
  });

  it('holds recursive schemas, dates and envelopes, and says why a payload is missing', async () => {
    const Tree = z.object({ at: z.date(), children: z.lazy(() => z.array(Tree)) });
    const refuse = () => {
      throw new Error('No such target');
    };
    const outgoing = {
      tree: { schema: Tree },
      forest: { schema: z.object({ oak: Tree, elm: Tree }), envelope: 'nest' },
      plain: { schema: v.object({}) },
      broken: { schema: { '~standard': { validate: refuse, jsonSchema: { output: refuse } } } },
      wrapped: { schema: Order, envelope: { wrap: refuse, unwrap: refuse } },
    };
    const json = createAsyncApiDocument(await compile({ outgoing }));

    const document = await parsed(json);

    const tree = payloadOf(document, 'send.tree');
    expect(Object.keys(tree.properties.children.items.properties)).toEqual(['at', 'children']);
    const { oak } = payloadOf(document, 'send.forest').properties.data.properties;
    expect(Object.keys(oak.properties.children.items.properties)).toEqual(['at', 'children']);
    const { plain, broken, wrapped } = json.components.messages;
    expect([plain, broken, wrapped].map(({ payload, summary }) => payload ?? summary)).toEqual([
      'Its schema does not implement Standard JSON Schema.',
      'Its schema cannot be converted: No such target',
      'Its body is in a custom envelope.',
    ]);
  });

  it('is valid for any name, and keeps names that look alike apart', async () => {
    const document = await parsed(createAsyncApiDocument(await odd()));
    const bindingsOf = (operations) => operations.map((one) => one.channels().all()[0].json().bindings.amqp);
    const [receives, sends] = [document.operations().filterByReceive(), document.operations().filterBySend()];
    expect(bindingsOf(receives).map(({ queue }) => queue.name)).toEqual(ODD_NAMES);
    expect(bindingsOf(sends).map(({ exchange }) => exchange.name)).toEqual(ODD_NAMES);
  });

  it("is valid for an app with no routes, and for the broker's own exchanges and those of plugins", async () => {
    await parsed(createAsyncApiDocument(await compile({})));
    const topology = { exchanges: [{ name: 'shards', type: 'x-consistent-hash' }] };
    const outgoing = {
      a: { exchange: 'shards' },
      b: { exchange: 'amq.fanout', to: '' },
      c: { to: () => 'c' },
    };
    const document = await parsed(createAsyncApiDocument(await compile({ topology, outgoing })));
    expect(document.channels().all()).toHaveLength(3);
  });
});

describe('The diagram', () => {
  const decode = (label) => label.replace(/#(\d+);/g, (_, code) => String.fromCodePoint(Number(code)));
  const NODE = /^ {2}(\w+)[{[(]{2}"([^"]*)"[}\])]{2}$/;
  const EDGE = /^ {2}(\w+) (-->|-\.->)(?:\|"([^"]*)"\|)? (\w+)$/;

  function edgesOf(diagram) {
    const lines = diagram.split('\n');
    const labels = Object.fromEntries(
      lines.flatMap((line) => (NODE.test(line) ? [NODE.exec(line).slice(1)] : [])),
    );
    return lines.flatMap((line) => {
      const [, from, arrow, label, to] = EDGE.exec(line) ?? [];
      return from ? [decode(`${labels[from]} ${arrow}${label ? `|${label}|` : ''} ${labels[to]}`)] : [];
    });
  }

  it('joins publishers, exchanges, queues, handlers and error queues', async () => {
    expect(edgesOf(createMermaidDiagram(await shop())).sort()).toEqual(
      [
        'Billing.invoice -->|invoice.created| shop<br>topic',
        'billing -->|key by message| shop<br>topic',
        'Billing.remind --> emails',
        'shop<br>topic -->|order.*<br>refund| billing.orders<br>quorum',
        'shop<br>topic -->|#| audit<br>headers',
        'audit<br>headers -->|region = eu or tier = 1| europe',
        'billing.orders<br>quorum -->|placed<br>changed| Billing.invoice',
        'Billing.invoice -.->|after 4 attempts| billing.orders.error',
        'quotes -->|request| Billing.quote',
        'Billing.quote -.->|parked| quotes.error',
        'shop<br>topic -->|price.#| prices<br>temporary',
        'prices<br>temporary --> Billing.refresh',
        'Billing.refresh -.->|parked| prices.error',
        'shop<br>topic -.->|unroutable| strays<br>fanout',
        'europe -.->|dead letters| strays<br>fanout',
      ].sort(),
    );
  });

  it('keeps any name as text', async () => {
    const diagram = createMermaidDiagram(await odd());
    for (const line of diagram.split('\n').slice(1)) {
      const label = NODE.exec(line)?.[2] ?? EDGE.exec(line)[3] ?? '';
      expect(label.replace(/#\d+;|<br>|after 4 attempts/g, '')).toMatch(/^[\p{L}\p{N}._-]*$/u);
    }
    const edges = edgesOf(diagram);
    for (const name of ODD_NAMES) expect(edges).toContain(`${name} -->|${name}| ${name}`);
  });
});

describe('Describing an app', () => {
  it('takes one broker at a time, with the names that the broker sees', async () => {
    const audit = AmqpModule.forRoot({ name: 'audit', url: 'memory://', naming: (name) => `test.${name}` });
    const app = await compile({}, [handlerOf('jobs', {}), handlerOf('trail', { broker: 'audit' })], [audit]);
    expect(Object.keys(createAsyncApiDocument(app).channels)).toEqual(['jobs']);
    expect(Object.keys(createAsyncApiDocument(app, { broker: 'audit' }).channels)).toEqual(['test.trail']);
    expect(createMermaidDiagram(app, { broker: 'audit' })).toContain('"test.trail.error"');
  });

  it('leaves the app able to start, and says the same afterwards', async () => {
    const app = await compile({ url: 'memory://' }, [handlerOf('jobs', {})]);
    const before = createMermaidDiagram(app);
    await app.init();
    expect(app.get(Broker).health().subscriptions).toMatchObject([{ state: 'consuming' }]);
    expect(createMermaidDiagram(app)).toBe(before);
  });

  it('names what is wrong with its arguments', async () => {
    const app = await compile({});
    const bare = await Test.createTestingModule({}).compile();
    expect(() => createMermaidDiagram(app, { broker: 'audit' })).toThrow(/needs the broker "audit"/);
    expect(() => createAsyncApiDocument(app, { titel: 'x' } as never)).toThrow(/titel.*title/);
    expect(() => createMermaidDiagram(bare)).toThrow(/imports AmqpModule.forRoot/);
  });
});
