import { copyFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { run, succeed } from './system.js';

/** Makes an authority in `folder`, with a server's certificate for localhost and a client's. */
export async function makeCertificates(folder) {
  mkdirSync(folder);
  const issue = (name, ...more) => {
    const words = `req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=${name}`;
    const files = ['-keyout', `${name}-key.pem`, '-out', `${name}-cert.pem`];
    return succeed(run('openssl', [...words.split(' '), ...files, ...more], { cwd: folder }));
  };
  await issue('ca', '-addext', 'keyUsage=keyCertSign,cRLSign');
  for (const role of ['server', 'client']) {
    const extensions = [
      'basicConstraints=CA:FALSE',
      'keyUsage=digitalSignature,keyEncipherment',
      `extendedKeyUsage=${role}Auth`,
      'subjectAltName=DNS:localhost,IP:127.0.0.1',
    ];
    await issue(role, '-CA', 'ca-cert.pem', '-CAkey', 'ca-key.pem', ...extensions.flatMap((text) => ['-addext', text]));
  }
  return folder;
}

/** A client's folder that trusts one authority, and has the certificate of another, or none. */
export function clientFolder(folder, trusted, issuer) {
  mkdirSync(folder);
  copyFileSync(join(trusted, 'ca-cert.pem'), join(folder, 'ca-cert.pem'));
  for (const name of issuer ? ['client-cert.pem', 'client-key.pem'] : [])
    copyFileSync(join(issuer, name), join(folder, name));
  return folder;
}
