import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { LOOPBACK } from './ports.js';

/** @typedef {'toServer' | 'toClient' | 'both'} Direction */

const directionsOf = (direction) => {
  if (direction === 'both') return ['toServer', 'toClient'];
  if (direction === 'toServer' || direction === 'toClient') return [direction];
  throw new Error(`Unknown direction "${direction}": use toServer, toClient or both`);
};

/** One connection through the proxy. */
class Link {
  /** Bytes passed on so far. */
  bytes = { toServer: 0, toClient: 0 };
  #flows;
  #sockets;

  constructor(id, client, server, onClose) {
    /** Counts from 0, in the order of arrival. */
    this.id = id;
    this.#sockets = [client, server];
    this.#flows = {
      toServer: this.#forward('toServer', client, server),
      toClient: this.#forward('toClient', server, client),
    };
    for (const socket of this.#sockets) {
      socket.on('close', () => this.#sockets.every((each) => each.destroyed) && onClose(this));
    }
  }

  /** Drops both sides at once; stalled bytes are lost. */
  cut() {
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Drops only the client's side, as a gateway may. The server learns of it at the next `cut`. */
  cutClient() {
    this.stall('toServer');
    this.#sockets[0].destroy();
  }

  /** Holds back bytes, and the news that the sender has gone. @param {Direction} direction */
  stall(direction = 'both') {
    for (const name of directionsOf(direction)) this.#flows[name].setStalled(true);
  }

  /** Delivers what was held back. @param {Direction} direction */
  resume(direction = 'both') {
    for (const name of directionsOf(direction)) this.#flows[name].setStalled(false);
  }

  #forward(direction, from, to) {
    let stalled = false;
    let ended = false;
    const update = () => {
      if (stalled) from.pause();
      else if (ended) to.destroySoon();
      else if (to.writableNeedDrain) from.pause();
      else from.resume();
    };
    from.on('data', (chunk) => {
      if (!to.writable) return;
      this.bytes[direction] += chunk.length;
      if (!to.write(chunk)) from.pause();
    });
    // A reset is followed by 'close', which passes it on.
    from.on('error', () => {});
    from.on('close', () => {
      ended = true;
      update();
    });
    to.on('drain', update).on('close', update);
    return {
      setStalled(value) {
        stalled = value;
        update();
      },
    };
  }
}

/** Starts a loopback TCP proxy that injects faults, in front of a URL or a loopback port. */
export async function startProxy(target) {
  const upstream = new URL(typeof target === 'number' ? `amqp://guest:guest@${LOOPBACK}:${target}` : target);
  const upstreamAddress = {
    host: upstream.hostname.replace(/^\[|\]$/g, ''),
    port: Number(upstream.port) || (upstream.protocol === 'amqps:' ? 5671 : 5672),
  };
  const links = new Set();
  const stalled = new Set();
  let refusing = false;
  let accepted = 0;
  let refused = 0;

  const server = createServer({ noDelay: true }, (client) => {
    if (refusing) {
      refused++;
      client.on('error', () => {}).resetAndDestroy();
      return;
    }
    const broker = connect({ ...upstreamAddress, noDelay: true });
    const link = new Link(accepted++, client, broker, (closed) => links.delete(closed));
    links.add(link);
    for (const direction of stalled) link.stall(direction);
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  const { port } = server.address();
  const url = new URL(upstream);
  url.host = `${LOOPBACK}:${port}`;

  const proxy = {
    url: url.href,
    port,
    /** The open connections, oldest first; each has `cut`, `stall` and `resume` of its own. */
    get connections() {
      return [...links];
    },
    get connectionCount() {
      return links.size;
    },
    /** How many connections were ever let through. */
    get accepted() {
      return accepted;
    },
    /** How many connections were ever turned away. */
    get refused() {
      return refused;
    },
    /** Drops every open connection, or those that `choose(link, index)` picks. */
    cut(choose = (_link, _index) => true) {
      for (const link of [...links].filter(choose)) {
        link.cut();
        links.delete(link);
      }
    },
    /** Stalls open connections, and new ones until `resume`. @param {Direction} direction */
    stall(direction = 'both') {
      for (const name of directionsOf(direction)) stalled.add(name);
      for (const link of links) link.stall(direction);
    },
    /** @param {Direction} direction */
    resume(direction = 'both') {
      for (const name of directionsOf(direction)) stalled.delete(name);
      for (const link of links) link.resume(direction);
    },
    /** Resets new connections until `accept`; open ones carry on. */
    refuse() {
      refusing = true;
    },
    accept() {
      refusing = false;
    },
    async close() {
      proxy.cut();
      await new Promise((resolve) => server.close(resolve));
    },
  };
  return proxy;
}
