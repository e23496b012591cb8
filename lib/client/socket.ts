import type { LookupAddress } from 'node:dns';
import { once } from 'node:events';
import { connect as connectTcp, isIP, type LookupFunction, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { connect as connectTls, type ConnectionOptions as TlsOptions } from 'node:tls';
import { mergeOptions } from '../common/records.js';
import { ignore } from '../common/thrown.js';
import { targetOf, type ConnectOptions } from './options.js';

/** Our own sockets read into one buffer, and emit a view of it under this name in place of `data`. */
export const LENT_DATA = 'amqp:data';
const READ_SIZE = 64 * 1024;

/** Opens the stream for a connection. When `signal` aborts, nothing stays open. */
export async function openStream(
  options: ConnectOptions,
  signal: AbortSignal,
  address?: LookupAddress,
): Promise<Duplex> {
  const target = targetOf(options);
  if (options.transport) {
    const supplied = options.transport(target);
    const stream = 'then' in supplied ? await supplied : supplied;
    if (signal.aborted) stream.destroy();
    return stream.on('error', ignore);
  }
  const buffer = Buffer.allocUnsafeSlow(READ_SIZE);
  const callback = (size: number): boolean => {
    socket.emit(LENT_DATA, buffer.subarray(0, size));
    return true;
  };
  const reading = { ...target, ...(address && { lookup: lookupOf(address) }), onread: { buffer, callback } };
  const socket: Socket = options.tls
    ? connectTls(
        mergeOptions<TlsOptions>(
          { ...reading, servername: isIP(target.host) ? undefined : target.host },
          options.tls === true ? {} : options.tls,
        ),
      )
    : connectTcp(reading);
  socket.on('error', ignore);
  try {
    await once(socket, options.tls ? 'secureConnect' : 'connect', { signal });
  } catch (error) {
    socket.destroy();
    const notTls = /^ERR_SSL_(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG)$/.test(
      String((error as { code?: string }).code),
    );
    throw notTls
      ? new Error('this port does not speak TLS; use amqp://, or the TLS port', { cause: error })
      : error;
  }
  return socket.setNoDelay(true).setKeepAlive(true, 60_000);
}

/** The socket keeps the host's name, which TLS checks, and connects to this address alone. */
function lookupOf({ address, family }: LookupAddress): LookupFunction {
  return (_host, { all }, done) =>
    queueMicrotask(() => (all ? done(null, [{ address, family }]) : done(null, address, family)));
}
