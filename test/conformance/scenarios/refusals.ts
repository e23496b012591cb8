import { expect } from '@jest/globals';
import { QUORUM } from '../stage.js';

const ignore = () => {};
const declare =
  (args, options) =>
  (channel, { none }) =>
    channel.declareQueue(none, { arguments: args, ...options });
const redeclare =
  (args, options) =>
  (channel, { q }) =>
    channel.declareQueue(q, { arguments: args, ...options });
const consume =
  (options) =>
  (channel, { q }) =>
    channel.consume(q, ignore, options);
const publish =
  (options) =>
  (channel, { q }) =>
    channel.publish('', q, 'a', options);
const inTurn =
  (...acts) =>
  async (channel, names) => {
    for (const act of acts) await act(channel, names);
  };
const REASONS = {
  403: 'ACCESS_REFUSED',
  404: 'NOT_FOUND',
  405: 'RESOURCE_LOCKED',
  406: 'PRECONDITION_FAILED',
  540: 'NOT_IMPLEMENTED',
};

/**
 * Each row is a reply, and what provokes it. `q` is a queue with the given arguments and `x` a topic exchange;
 * `none` does not exist. In a reply, `<q>` and the like stand for the quoted name and its virtual host.
 */
const expectRefusals = (args, rows) => async (stage) => {
  const names = { q: await stage.queue(args), x: await stage.exchange('topic'), none: stage.name() };
  for (const [code, text, act] of rows) {
    const detail = text.replace(/<(q|x|none)>/g, (_, key) => `'${names[key]}' in vhost '${stage.vhost}'`);
    expect(await stage.refusal((channel) => act(channel, names))).toContain(
      `${code} ${REASONS[code]} - ${detail}`,
    );
  }
};

export const refusals = {
  'what does not exist': expectRefusals({}, [
    [404, 'no queue <none>', declare({}, { passive: true })],
    [404, 'no queue <none>', (channel, { none }) => channel.consume(none, ignore)],
    [404, 'no queue <none>', (channel, { none, x }) => channel.bindQueue(none, x, '')],
    [404, 'no exchange <none>', (channel, { none, q }) => channel.bindQueue(q, none, '')],
    [404, 'no exchange <none>', (channel, { none }) => channel.publish(none, '', 'a')],
    [404, 'no previously declared queue', (channel) => channel.purgeQueue('')],
  ]),

  'what belongs to the broker': expectRefusals({}, [
    [
      403,
      "queue name 'amq.mine' contains reserved prefix 'amq.*'",
      (channel) => channel.declareQueue('amq.mine'),
    ],
    [
      403,
      "exchange name 'amq.mine' contains reserved prefix",
      (channel) => channel.declareExchange('amq.mine', 'topic'),
    ],
    [403, "deletion of system exchange 'amq.topic'", (channel) => channel.deleteExchange('amq.topic')],
    [
      403,
      'operation not permitted on the default exchange',
      (channel, { q }) => channel.bindQueue(q, '', 'k'),
    ],
    [403, 'cannot publish to internal exchange', (channel) => channel.publish('amq.rabbitmq.trace', '', 'a')],
  ]),

  'a redeclaration that differs': expectRefusals({ 'x-dead-letter-exchange': 'dlx' }, [
    [
      406,
      "inequivalent arg 'x-dead-letter-exchange' for queue <q>: received none but current is the value 'dlx' of type 'longstr'",
      redeclare({}),
    ],
    [
      406,
      "inequivalent arg 'x-dead-letter-exchange' for queue <q>: received 'b' but current is 'dlx'",
      redeclare({ 'x-dead-letter-exchange': 'b' }),
    ],
    [
      406,
      "inequivalent arg 'x-message-ttl' for queue <q>: received the value '60000' of type 'signedint' but current is none",
      redeclare({ 'x-message-ttl': 60_000 }),
    ],
    [
      406,
      "inequivalent arg 'x-queue-type' for queue <q>: received ",
      redeclare({ 'x-dead-letter-exchange': 'dlx', ...QUORUM }),
    ],
    [
      406,
      "inequivalent arg 'auto_delete' for queue <q>: received 'true' but current is 'false'",
      redeclare({}, { autoDelete: true }),
    ],
    [405, 'cannot obtain exclusive access to locked queue <q>', redeclare({}, { exclusive: true })],
    [
      406,
      "inequivalent arg 'type' for exchange <x>: received 'direct' but current is 'topic'",
      (channel, { x }) => channel.declareExchange(x, 'direct'),
    ],
    [
      406,
      "inequivalent arg 'alternate-exchange' for exchange <x>",
      (channel, { x }) => channel.declareExchange(x, 'topic', { arguments: { 'alternate-exchange': 'a' } }),
    ],
  ]),

  'invalid arguments': expectRefusals({}, [
    [
      406,
      "invalid arg 'x-message-ttl' for queue <none>: {value_negative,-1}",
      declare({ 'x-message-ttl': -1 }),
    ],
    [
      406,
      `invalid arg 'x-message-ttl' for queue <none>: "expected integer, got double"`,
      declare({ 'x-message-ttl': 1.5 }),
    ],
    [406, "invalid arg 'x-expires' for queue <none>: {value_zero,0}", declare({ 'x-expires': 0 })],
    [406, "invalid arg 'x-overflow' for queue <none>: invalid_overflow", declare({ 'x-overflow': 'spill' })],
    [
      406,
      "invalid arg 'x-dead-letter-routing-key' for queue <none>: routing_key_but_no_dlx_defined",
      declare({ 'x-dead-letter-routing-key': 'k' }),
    ],
    [
      406,
      "invalid arg 'x-delivery-limit' for queue <none> of queue type rabbit_classic_queue",
      declare({ 'x-delivery-limit': 1 }),
    ],
    [
      406,
      "invalid arg 'x-max-priority' for queue <none> of queue type rabbit_quorum_queue",
      declare({ ...QUORUM, 'x-max-priority': 1 }),
    ],
    [
      406,
      "invalid arg 'x-stream-offset' for queue <q> of queue type rabbit_classic_queue",
      consume({ arguments: { 'x-stream-offset': 'first' } }),
    ],
    [
      406,
      'Invalid x-match field value',
      (channel, { q }) => channel.bindQueue(q, 'amq.headers', '', { 'x-match': 'some' }),
    ],
  ]),

  'what a quorum queue cannot do': expectRefusals({ ...QUORUM, 'x-single-active-consumer': true }, [
    [406, "invalid property 'auto-delete' for queue <none>", declare(QUORUM, { autoDelete: true })],
    [406, "invalid property 'exclusive-owner' for queue <none>", declare(QUORUM, { exclusive: true })],
    [
      406,
      'Cannot declare a server-named queue',
      (channel) => channel.declareQueue('', { arguments: QUORUM }),
    ],
    [
      406,
      "invalid arg 'x-stream-offset' for queue <q> of queue type rabbit_quorum_queue",
      consume({ arguments: { 'x-stream-offset': 0 } }),
    ],
    [405, 'cannot obtain access to locked queue <q>', (channel, { q }) => channel.get(q)],
    [540, 'cannot delete queue <q>', (channel, { q }) => channel.deleteQueue(q, { ifEmpty: true })],
  ]),

  'what is in use': expectRefusals({}, [
    [403, 'queue <q> in exclusive use', inTurn(consume({ exclusive: true }), consume())],
    [403, 'queue <q> in exclusive use', inTurn(consume(), consume({ exclusive: true }))],
    [
      406,
      'queue <q> in use',
      inTurn(consume(), (channel, { q }) => channel.deleteQueue(q, { ifUnused: true })),
    ],
    [
      406,
      'queue <q> not empty',
      inTurn(publish(), (channel, { q }) => channel.deleteQueue(q, { ifEmpty: true })),
    ],
    [
      406,
      'exchange <x> in use',
      inTurn(
        (channel, { q, x }) => channel.bindQueue(q, x, ''),
        (channel, { x }) => channel.deleteExchange(x, { ifUnused: true }),
      ),
    ],
  ]),

  'invalid messages and modes': expectRefusals({}, [
    [406, "user_id property set to 'another' but authenticated user was", publish({ userId: 'another' })],
    [406, 'invalid message: {unacceptable_type_in_header,"CC",longstr}', publish({ headers: { CC: 'one' } })],
    [406, 'fast reply consumer does not exist', publish({ replyTo: 'amq.rabbitmq.reply-to' })],
    [406, 'reply consumer cannot acknowledge', (channel) => channel.consume('amq.rabbitmq.reply-to', ignore)],
    [406, 'channel is not transactional', (channel) => channel.commit()],
  ]),

  async 'a transient queue from 4.3, and a global prefetch on a quorum queue before it'({
    refusal,
    name,
    queue,
    atLeast,
  }) {
    const names = { none: name(), q: await queue(QUORUM) };
    const transient = await refusal((channel) => declare({}, { durable: false })(channel, names));
    const global = await refusal((channel) =>
      channel.qos(1, { global: true }).then(() => consume()(channel, names)),
    );
    expect([transient, global].map((reply) => reply.split(' ')[0])).toEqual(
      atLeast('4.3') ? ['541', 'accepted'] : ['accepted', '540'],
    );
  },

  async 'an unknown exchange type, which before 4.0 closes the connection'({ refusal, name, atLeast }) {
    expect(await refusal((channel) => channel.declareExchange(name(), 'x-unheard-of'))).toContain(
      `${atLeast('4.0') ? '406 PRECONDITION_FAILED' : '503 COMMAND_INVALID'} - unknown exchange type 'x-unheard-of'`,
    );
  },

  async 'the classic queue arguments that 4.3 does not take'({ refusal, name, atLeast }) {
    for (const args of [{ 'x-queue-version': 1 }, { 'x-consumer-timeout': 60_000 }]) {
      const reply = await refusal((channel) => declare(args)(channel, { none: name() }));
      expect(reply).toContain(
        atLeast('4.3') ? `406 PRECONDITION_FAILED - invalid arg '${Object.keys(args)[0]}'` : 'accepted',
      );
    }
    expect(await refusal((channel) => declare({ 'x-queue-mode': 'lazy' })(channel, { none: name() }))).toBe(
      'accepted',
    );
  },
};
