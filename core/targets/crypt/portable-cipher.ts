// Sectors through Node's own ciphers. It serves where the addon cannot, and for keys that OpenSSL refuses for XTS but
// Linux takes: 192 bits, or two equal halves.
import { createCipheriv, createDecipheriv } from 'node:crypto';
import type { CipherSpec } from './table-line.js';

export const IV_BYTES = 16;
/** x^128 = x^7 + x^2 + x + 1. */
const REDUCTION = 0x87;

export function aes(mode: 'ecb' | 'cbc', encrypt: boolean, key: Buffer, iv: Buffer | null, data: Buffer): Buffer {
  const algorithm = `aes-${8 * key.length}-${mode}`;
  const cipher = encrypt ? createCipheriv(algorithm, key, iv) : createDecipheriv(algorithm, key, iv);
  const result = cipher.setAutoPadding(false).update(data);
  cipher.final(); // This wipes the key schedule, which would otherwise wait for the collector.
  return result;
}

function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** XORs each block with its tweak: that of its sector, doubled once for each block before it. */
function applyTweaks(tweaks: Buffer, source: Buffer, into: Buffer): void {
  const from = viewOf(source);
  const to = viewOf(into);
  const unit = source.length / (tweaks.length / IV_BYTES);
  for (let tweak = 0, at = 0; tweak < tweaks.length; tweak += IV_BYTES) {
    let a = tweaks.readInt32LE(tweak);
    let b = tweaks.readInt32LE(tweak + 4);
    let c = tweaks.readInt32LE(tweak + 8);
    let d = tweaks.readInt32LE(tweak + 12);
    for (const end = at + unit; at < end; at += IV_BYTES) {
      to.setInt32(at, from.getInt32(at, true) ^ a, true);
      to.setInt32(at + 4, from.getInt32(at + 4, true) ^ b, true);
      to.setInt32(at + 8, from.getInt32(at + 8, true) ^ c, true);
      to.setInt32(at + 12, from.getInt32(at + 12, true) ^ d, true);
      const carry = (d >> 31) & REDUCTION;
      d = (d << 1) | (c >>> 31);
      c = (c << 1) | (b >>> 31);
      b = (b << 1) | (a >>> 31);
      a = (a << 1) ^ carry;
    }
  }
}

/** `source` is one sector for each IV. `into` may be `source`. */
export function cryptPortably(
  chain: CipherSpec['chain'],
  encrypt: boolean,
  key: Buffer,
  ivs: Buffer,
  source: Buffer,
  into: Buffer,
): void {
  if (chain === 'xts') {
    const tweaks = aes('ecb', true, key.subarray(key.length / 2), null, ivs);
    applyTweaks(tweaks, source, into);
    return applyTweaks(tweaks, aes('ecb', encrypt, key.subarray(0, key.length / 2), null, into), into);
  }
  const unit = source.length / (ivs.length / IV_BYTES);
  for (let iv = 0, at = 0; iv < ivs.length; iv += IV_BYTES, at += unit)
    into.set(aes('cbc', encrypt, key, ivs.subarray(iv, iv + IV_BYTES), source.subarray(at, at + unit)), at);
}
