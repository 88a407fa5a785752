// Whom TLS trusts: the system's authorities, and the lists of revoked certificates.
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';

/** Where Debian, Red Hat, SUSE and Alpine keep them. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];
const SYSTEM_FOLDER = '/etc/ssl/certs';
const HASHED_NAME = /^[\da-f]{8}\.\d+$/;
const Tag = { INTEGER: 0x02, SEQUENCE: 0x30 } as const;

/** A block that was cut short is one too, so that whoever reads it refuses it. */
export function pemBlocks(text: string, label: 'CERTIFICATE' | 'X509 CRL'): string[] {
  return text.match(new RegExp(`-----BEGIN ${label}-----[^-]*(?:-----END ${label}-----)?`, 'g')) ?? [];
}

async function certificatesIn(files: readonly string[]): Promise<string[]> {
  const texts: string[] = [];
  // As OpenSSL does, it passes over a file that it cannot read.
  for (const file of files) texts.push(await readFile(file, 'latin1').catch(() => ''));
  return [...new Set(texts.flatMap((text) => pemBlocks(text, 'CERTIFICATE')))];
}

/** As OpenSSL finds them. Node's own list, `fallback`, counts only on a system that has none. */
export async function systemAuthorities(fallback: readonly string[]): Promise<string[]> {
  const { SSL_CERT_FILE: bundle, SSL_CERT_DIR: folders = SYSTEM_FOLDER, NODE_EXTRA_CA_CERTS: extra } = process.env;
  const files = bundle ? [bundle] : [...SYSTEM_BUNDLES];
  for (const folder of folders.split(':')) {
    // As OpenSSL does, it passes over a folder that it cannot read.
    const names = await readdir(folder).catch(() => []);
    files.push(...names.filter((name) => HASHED_NAME.test(name)).map((name) => join(folder, name)));
  }
  const found = await certificatesIn(files);
  return [...(found.length > 0 ? found : fallback), ...(await certificatesIn(extra ? [extra] : []))];
}

interface Element {
  tag: number;
  content: Buffer;
}

/** The DER elements that lie side by side. OpenSSL has checked their form. */
function elementsOf(bytes: Buffer): Element[] {
  const elements: Element[] = [];
  for (let at = 0; at < bytes.length;) {
    const first = bytes[at + 1]!;
    const width = first < 0x80 ? 0 : first - 0x80;
    const start = at + 2 + width;
    const end = start + (width === 0 ? first : bytes.readUIntBE(at + 2, width));
    elements.push({ tag: bytes[at]!, content: bytes.subarray(start, end) });
    at = end;
  }
  return elements;
}

/** Of the signed part of a certificate or a list. In both, the second sequence is the issuer (RFC 5280). */
function fieldsOf(der: Buffer, tag: number): Buffer[] {
  const [signed] = elementsOf(elementsOf(der)[0]!.content);
  return elementsOf(signed!.content).flatMap((field) => (field.tag === tag ? [field.content] : []));
}

function idOf(issuer: Buffer, serial: Buffer): string {
  return `${issuer.toString('base64')} ${serial.toString('base64')}`;
}

/** OpenSSL looks only at an authority's newest list, and only during a handshake. */
export class Revocations {
  private readonly ids = new Set<string>();

  constructor(lists: readonly string[]) {
    for (const list of lists) {
      const [, issuer, entries] = fieldsOf(Buffer.from(list.replace(/-----[^-]*-----/g, ''), 'base64'), Tag.SEQUENCE);
      for (const { content } of entries ? elementsOf(entries) : [])
        this.ids.add(idOf(issuer!, elementsOf(content)[0]!.content));
    }
  }

  has(certificate: Buffer): boolean {
    const [serial] = fieldsOf(certificate, Tag.INTEGER);
    return this.ids.has(idOf(fieldsOf(certificate, Tag.SEQUENCE)[1]!, serial!));
  }
}
