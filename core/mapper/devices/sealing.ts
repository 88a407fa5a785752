// Encrypts the writes to a device above `crypt` for its ring, with a key that follows from that device's own.
import { createCipheriv, createDecipheriv, randomFillSync } from 'node:crypto';

const CIPHER = 'aes-256-gcm';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

/** It begins at random, so that no two processes use one twice. */
const nonce = randomFillSync(Buffer.alloc(NONCE_BYTES));

export function seal(key: Buffer, data: Buffer): Buffer {
  nonce.writeBigUInt64LE(BigInt.asUintN(64, nonce.readBigUInt64LE() + 1n));
  const cipher = createCipheriv(CIPHER, key, nonce);
  return Buffer.concat([nonce, cipher.update(data), cipher.final(), cipher.getAuthTag()]);
}

/** Undefined if it was sealed with another key. */
export function unseal(key: Buffer, sealed: Buffer): Buffer | undefined {
  const cipher = createDecipheriv(CIPHER, key, sealed.subarray(0, NONCE_BYTES)).setAuthTag(sealed.subarray(-TAG_BYTES));
  try {
    return Buffer.concat([cipher.update(sealed.subarray(NONCE_BYTES, -TAG_BYTES)), cipher.final()]);
  } catch {
    return undefined; // The tag does not match.
  }
}
