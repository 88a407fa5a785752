import { resolve } from 'node:path';
import { parseTcpAddress, type TcpAddress, type TcpService } from '../../../conf/stack-ini.js';
import { invalid } from '../../../core/runtime/errors.js';

export function listenOption(text: string | undefined): TcpAddress | undefined {
  const address = text === undefined ? undefined : parseTcpAddress(text);
  if (text !== undefined && !address) throw invalid(`--listen takes PORT or HOST:PORT, not "${text}"`);
  return address;
}

export const TCP_OPTIONS = {
  listen: { type: 'string' },
  'tls-certificates': { type: 'string' },
  'allow-plaintext': { type: 'boolean' },
} as const;

export const PROTECTION_HELP = `  --tls-certificates DIR  Require TLS and a client certificate. DIR has ca-cert.pem, server-cert.pem and server-key.pem.
  --allow-plaintext       Listen beyond loopback without TLS.`;

/** Only what was given, so that the rest can come from stack.ini. */
export function protectionOf(values: {
  'tls-certificates'?: string;
  'allow-plaintext'?: boolean;
}): Omit<TcpService, 'listen'> {
  const folder = values['tls-certificates'];
  return {
    ...(folder !== undefined && { tls_certificates: resolve(folder) }),
    ...(values['allow-plaintext'] && { allow_plaintext: true }),
  };
}
