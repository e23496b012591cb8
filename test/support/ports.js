import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

export const LOOPBACK = '127.0.0.1';

/**
 * A loopback port that nothing listens on. It lies below the ephemeral range, so that no outgoing
 * connection takes it while the server that owns it is restarting.
 */
export async function freePort() {
  for (;;) {
    const port = randomInt(16_000, 25_000);
    const server = createServer().listen(port, LOOPBACK);
    try {
      await once(server, 'listening');
      await once(server.close(), 'close');
      return port;
    } catch (error) {
      if (error.code !== 'EADDRINUSE') throw error;
    }
  }
}

/** Whether a loopback port accepts connections. */
export async function isListening(port) {
  const socket = connect(port, LOOPBACK);
  try {
    await once(socket, 'connect');
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}
