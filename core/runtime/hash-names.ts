import { getHashes } from 'node:crypto';
import { invalid } from './errors.js';

const OPENSSL_NAMES = new Map([
  ['rmd160', 'ripemd160'],
  ['blake2b-512', 'blake2b512'],
  ['blake2s-256', 'blake2s256'],
]);

/** OpenSSL's name for a hash of the kernel's. */
export function hashNamed(name: string): string {
  const known = OPENSSL_NAMES.get(name) ?? name;
  if (/^(sha\d|md5$|sm3$|ripemd160$|blake2)/.test(known) && getHashes().includes(known)) return known;
  throw invalid(`the hash "${name}" is not implemented; use one such as sha256, sha512 or sha1`);
}
