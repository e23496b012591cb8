import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';

/**
 * Makes a throwaway authority in `folder`, with a server certificate for localhost and 127.0.0.1 and a
 * client certificate whose common name is `guest`. Each has `cert` and `key` (PEM), `certFile` and `keyFile`.
 */
export async function createCertificates(folder) {
  async function issue(commonName, extensions, issuer) {
    const certFile = join(folder, `${commonName}.pem`);
    const keyFile = join(folder, `${commonName}.key`);
    await promisify(execFile)('openssl', [
      ...'req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1'.split(' '),
      ...['-subj', `/CN=${commonName}`, '-out', certFile, '-keyout', keyFile],
      ...extensions.flatMap((extension) => ['-addext', extension]),
      ...(issuer ? ['-CA', issuer.certFile, '-CAkey', issuer.keyFile] : []),
    ]);
    return {
      certFile,
      keyFile,
      cert: await readFile(certFile, 'utf8'),
      key: await readFile(keyFile, 'utf8'),
    };
  }

  const leaf = 'basicConstraints=CA:FALSE';
  const authority = await issue('test-authority', []);
  const server = await issue('localhost', [leaf, 'subjectAltName=DNS:localhost,IP:127.0.0.1'], authority);
  const client = await issue('guest', [leaf], authority);
  return { authority, server, client };
}
