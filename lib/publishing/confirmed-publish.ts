import { PublishError } from '../client/errors.js';
import type { Deadline, EncodedMessage } from '../pool/pending-publish.js';
import type { Pool } from '../pool/pool.js';
import type { PublishChannel } from '../pool/publish-channel.js';
import { asksPluginToDelay, DELAYED_EXCHANGE } from '../rabbitmq/plugins.js';
import type { AppTopology } from '../topology/app-topology.js';
import { probeExchangeType } from '../topology/probe.js';

/** Publishes with a confirm, and tells the truth about the delayed-message plugin, which returns what it keeps. */
export class ConfirmedPublish {
  /** The types that the broker has named for exchanges which `topology` does not list. */
  private readonly learntTypes = new Map<string, Promise<string | undefined>>();

  constructor(
    private readonly pool: Pool,
    private readonly topology: AppTopology,
  ) {}

  /** The route chooses the channel, so its publishes keep their order. */
  send(
    route: string,
    encoded: EncodedMessage,
    deadline: Deadline,
    channel = this.pool.confirmChannel(route),
  ): void | Promise<void> {
    const { exchange, properties } = encoded;
    if (exchange === '' || !asksPluginToDelay(properties.headers)) return channel.publish(encoded, deadline);
    return this.sendWithPluginDelay(channel, encoded, deadline);
  }

  private async sendWithPluginDelay(
    channel: PublishChannel,
    encoded: EncodedMessage,
    deadline: Deadline,
  ): Promise<void> {
    const listed = this.topology.exchange(encoded.exchange);
    const listedType = listed?.implied === false ? listed.type : undefined;
    const mandatory = encoded.mandatory && listedType !== DELAYED_EXCHANGE;
    try {
      await channel.publish({ ...encoded, mandatory }, deadline);
    } catch (error) {
      if (!(error instanceof PublishError) || error.code !== 'UNROUTABLE') throw error;
      const type = listedType ?? (await this.typeOf(encoded.exchange));
      if (type === DELAYED_EXCHANGE) return;
      const leadsToPlugin = this.topology
        .downstreamOf(encoded.exchange)
        .bindings.some(
          (binding) =>
            binding.type === 'exchange' &&
            this.topology.exchangeType(binding.destination) === DELAYED_EXCHANGE,
        );
      if (type !== undefined && !leadsToPlugin) throw error;
      const advice = leadsToPlugin
        ? 'This exchange is bound to one: publish to that one directly.'
        : 'If this is one, list it so in topology.';
      const doubt = `But an exchange of the type ${DELAYED_EXCHANGE} returns a message that it keeps. ${advice}`;
      throw new PublishError('UNROUTABLE', 'unknown', `${error.message} ${doubt}`);
    }
  }

  private async typeOf(exchange: string): Promise<string | undefined> {
    const { connection } = this.pool.publishers[0]!;
    if (!connection) return this.learntTypes.get(exchange);
    const learnt =
      this.learntTypes.get(exchange) ?? probeExchangeType(connection, exchange).catch(() => undefined);
    this.learntTypes.set(exchange, learnt);
    const type = await learnt;
    // An exchange of another type may yet be replaced by one of the plugin's.
    if (type !== DELAYED_EXCHANGE) this.learntTypes.delete(exchange);
    return type;
  }
}
