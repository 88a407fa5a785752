// Certificates are PEM files in one folder, under the names that qemu, nbdkit and libnbd use.
import { readFile } from 'node:fs/promises';
import { isIP, type Socket } from 'node:net';
import { join } from 'node:path';
import type { SecureContextOptions } from 'node:tls';
import { at, codeOf, messageOf, StackError } from '../../../runtime/errors.js';

/** Resolves with the secure socket, once the peer is verified. */
export type TlsHandshake = (plain: Socket) => Promise<Socket>;

async function readCertificates(
  folder: string,
  role: 'server' | 'client',
  needed: string[],
): Promise<SecureContextOptions> {
  const read = (name: string): Promise<Buffer | undefined> =>
    readFile(join(folder, name)).catch((error: unknown) =>
      codeOf(error) === 'ENOENT' && !needed.includes(name) ? undefined : Promise.reject(at(join(folder, name), error)),
    );
  // In turn, so that the same fault always names the same file.
  const ca = await read('ca-cert.pem');
  const crl = await read('ca-crl.pem');
  const cert = await read(`${role}-cert.pem`);
  const key = await read(`${role}-key.pem`);
  const options = { ca, crl, cert, key, minVersion: 'TLSv1.2' } as const;
  try {
    (await import('node:tls')).createSecureContext(options);
  } catch (error) {
    throw new StackError(
      'EINVAL',
      `${folder}: ${reasonOf(error)}; it needs a matching certificate and unencrypted key, in PEM`,
    );
  }
  return options;
}

function reasonOf(error: unknown): string {
  return (error as { library?: string }).library ? (error as { reason: string }).reason : messageOf(error);
}

export async function serverTls(folder: string, verifiesPeer: boolean): Promise<TlsHandshake> {
  const needed = ['server-cert.pem', 'server-key.pem', ...(verifiesPeer ? ['ca-cert.pem'] : [])];
  const options = {
    ...(await readCertificates(folder, 'server', needed)),
    requestCert: verifiesPeer,
    rejectUnauthorized: verifiesPeer,
  };
  const { createServer } = await import('node:tls');
  // Only a server object checks a client's certificate, and one for each client tells whose handshake has ended.
  return (plain) =>
    new Promise((resolve, reject) => {
      createServer(options, resolve)
        .on('tlsClientError', (error, socket) =>
          reject(new StackError('EPROTO', `TLS failed: ${String(socket.authorizationError ?? reasonOf(error))}`)),
        )
        .emit('connection', plain);
    });
}

/** Without a folder it trusts the system's authorities. The files are read for each connection, so they can be replaced. */
export function clientTls(folder: string | undefined, host: string): TlsHandshake {
  return async (socket) => {
    const options = folder ? await readCertificates(folder, 'client', ['ca-cert.pem']) : {};
    const { connect } = await import('node:tls');
    return new Promise((resolve, reject) => {
      const secure = connect(
        { ...options, socket, host, servername: isIP(host) ? undefined : host, rejectUnauthorized: true },
        () => resolve(secure),
      );
      secure.once('error', (error) => reject(new StackError('EACCES', `TLS failed: ${reasonOf(error)}`)));
    });
  };
}
