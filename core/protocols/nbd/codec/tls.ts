// Certificates are PEM files in one folder, under the names that qemu, nbdkit and libnbd use.
import { readFile } from 'node:fs/promises';
import { isIP, type Socket } from 'node:net';
import { join } from 'node:path';
import type { DetailedPeerCertificate, SecureContext, SecureContextOptions, TLSSocket } from 'node:tls';
import { at, codeOf, messageOf, StackError } from '../../../runtime/errors.js';
import { pemBlocks, Revocations, systemAuthorities } from './trust.js';

/** Resolves with the secure socket, once the peer is verified. */
export type TlsHandshake = (plain: Socket) => Promise<Socket>;

export interface ServerTls extends TlsHandshake {
  /** Why it would not have a client that came in earlier, on this socket or else without TLS. */
  objectionTo(client: Socket | undefined): string | undefined;
}

const REVOKED = 'its certificate is revoked';
/** The chain of each client. */
const chains = new WeakMap<Socket, Buffer[]>();
/** OpenSSL takes long to read some hundred authorities. */
let system: { text: string; context: SecureContext } | undefined;

async function readCertificates(
  folder: string,
  role: 'server' | 'client',
  needed: string[],
): Promise<{ options: SecureContextOptions; revoked: Revocations }> {
  const read = (name: string): Promise<Buffer | undefined> =>
    readFile(join(folder, name)).catch((error: unknown) =>
      codeOf(error) === 'ENOENT' && !needed.includes(name) ? undefined : Promise.reject(at(join(folder, name), error)),
    );
  // In turn, so that the same fault always names the same file.
  const ca = await read('ca-cert.pem');
  const listFile = await read('ca-crl.pem');
  const cert = await read(`${role}-cert.pem`);
  const key = await read(`${role}-key.pem`);
  // Node reads only the first list of each text.
  const lists = pemBlocks(listFile?.toString('latin1') ?? '', 'X509 CRL');
  const crl = lists.length > 0 ? lists : listFile;
  const options = { ca, crl, cert, key, minVersion: 'TLSv1.2' } as const;
  try {
    (await import('node:tls')).createSecureContext(options);
    return { options, revoked: new Revocations(lists) };
  } catch (error) {
    throw new StackError(
      'EINVAL',
      `${folder}: ${reasonOf(error)}; it needs a matching certificate and unencrypted key, in PEM`,
    );
  }
}

function reasonOf(error: unknown): string {
  return (error as { library?: string }).library ? (error as { reason: string }).reason : messageOf(error);
}

function chainOf(socket: TLSSocket): Buffer[] {
  const seen = new Set<Partial<DetailedPeerCertificate>>();
  let certificate: Partial<DetailedPeerCertificate> | undefined = socket.getPeerCertificate(true);
  for (; certificate?.raw && !seen.has(certificate); certificate = certificate.issuerCertificate) seen.add(certificate);
  return [...seen].map(({ raw }) => raw!);
}

export async function serverTls(folder: string, verifiesPeer: boolean): Promise<ServerTls> {
  const needed = ['server-cert.pem', 'server-key.pem', ...(verifiesPeer ? ['ca-cert.pem'] : [])];
  const { options, revoked } = await readCertificates(folder, 'server', needed);
  const { createServer } = await import('node:tls');
  const isRevoked = (chain: Buffer[]): boolean => chain.some((certificate) => revoked.has(certificate));

  // Only a server object checks a client's certificate, and one for each client tells whose handshake has ended.
  const handshake: TlsHandshake = (plain) =>
    new Promise((resolve, reject) => {
      const fail = (why: string): void => reject(new StackError('EPROTO', `TLS failed: ${why}`));
      const admit = (socket: TLSSocket): void => {
        const chain = chainOf(socket);
        chains.set(socket, chain);
        if (!isRevoked(chain)) return resolve(socket);
        socket.destroy();
        fail(REVOKED);
      };
      createServer({ ...options, requestCert: verifiesPeer, rejectUnauthorized: verifiesPeer }, admit)
        .on('tlsClientError', (error, socket) => fail(String(socket.authorizationError ?? reasonOf(error))))
        .emit('connection', plain);
    });

  function objectionTo(client: Socket | undefined): string | undefined {
    const chain = client && chains.get(client);
    if (!chain) return 'it has no TLS';
    if (!verifiesPeer) return undefined;
    if (chain.length === 0) return 'it has no certificate';
    return isRevoked(chain) ? REVOKED : undefined;
  }

  return Object.assign(handshake, { objectionTo });
}

async function systemContext(): Promise<SecureContext> {
  const { createSecureContext, rootCertificates } = await import('node:tls');
  const ca = await systemAuthorities(rootCertificates);
  const text = ca.join('\n');
  if (system?.text !== text) system = { text, context: createSecureContext({ ca, minVersion: 'TLSv1.2' }) };
  return system.context;
}

/** Without a folder it trusts the system's authorities. The files are read for each connection, so they can be replaced. */
export function clientTls(folder: string | undefined, host: string): TlsHandshake {
  return async (socket) => {
    const own = folder ? await readCertificates(folder, 'client', ['ca-cert.pem']) : undefined;
    const options = own?.options ?? { secureContext: await systemContext() };
    const { connect } = await import('node:tls');
    return new Promise((resolve, reject) => {
      const servername = isIP(host) ? undefined : host;
      const secure = connect({ ...options, socket, host, servername, rejectUnauthorized: true }, () => {
        if (chainOf(secure).some((certificate) => own?.revoked.has(certificate))) secure.destroy(new Error(REVOKED));
        else resolve(secure);
      });
      secure.once('error', (error) => reject(new StackError('EACCES', `TLS failed: ${reasonOf(error)}`)));
    });
  };
}
