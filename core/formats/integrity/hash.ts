import { createHash, createHmac, getHashes } from 'node:crypto';
import { crc32, crc32c } from '@node-rs/crc32';
import { SECTOR } from '../../block/block-device.js';
import { invalid, StackError } from '../../runtime/errors.js';
import { secretBuffer } from '../../runtime/hidden-words.js';
import { native } from '../../runtime/native.js';

/** By Linux's name: Node's name, and the bytes that one round of it takes. */
const DIGESTS: Record<string, [string, number]> = {
  md5: ['md5', 64],
  sha1: ['sha1', 64],
  sha224: ['sha224', 64],
  sha256: ['sha256', 64],
  sha384: ['sha384', 128],
  sha512: ['sha512', 128],
  rmd160: ['ripemd160', 64],
  sm3: ['sm3', 64],
  'blake2b-512': ['blake2b512', 128],
  'sha3-224': ['sha3-224', 144],
  'sha3-256': ['sha3-256', 136],
  'sha3-384': ['sha3-384', 104],
  'sha3-512': ['sha3-512', 72],
};
const CRCS: Record<string, (bytes: Buffer) => number> = {
  crc32c: (bytes) => crc32c(bytes),
  // Linux starts this one at zero, and does not invert it.
  crc32: (bytes) => ~crc32(bytes, 0xffffffff) >>> 0,
};
const NOTHING = Buffer.alloc(0);

export interface HashSpec {
  name: string;
  key: Buffer | undefined;
}

function padded(key: Buffer, length: number, pad: number): Buffer {
  const bytes = secretBuffer(length).fill(pad);
  for (const [i, byte] of key.entries()) bytes[i] = byte ^ pad;
  return bytes;
}

/** One of Linux's hashes, or an HMAC of one. */
export class Hash {
  readonly bytes: number;
  private readonly digest: string | undefined;
  private readonly digestName: Buffer;
  /** The padded key, as the inner and the outer hash of an HMAC begin. */
  private readonly pads: Buffer[] = [NOTHING, NOTHING];
  private isWiped = false;

  constructor(readonly spec: HashSpec) {
    const { name, key } = spec;
    const inner = /^hmac\((.*)\)$/.exec(name)?.[1];
    const [digest, round] = Object.hasOwn(DIGESTS, inner ?? name) ? DIGESTS[inner ?? name]! : [];
    if (!Object.hasOwn(CRCS, name) && !getHashes().includes(digest!)) {
      const known = [...Object.keys(CRCS), ...Object.keys(DIGESTS)].join(', ');
      throw new StackError('ENOENT', `the hash "${name}" is not implemented; use hmac(HASH) or one of: ${known}`);
    }
    if (!inner !== !key) throw invalid(key ? `${name} takes no key; use an HMAC` : `${name} needs a key`);
    this.digest = digest;
    this.digestName = Buffer.from(`${digest}\0`);
    this.bytes = this.of(NOTHING).length;
    if (!key) return;
    const short = key.length > round! ? createHash(digest!).update(key).digest() : key;
    this.pads = [0x36, 0x5c].map((pad) => padded(short, round!, pad));
    if (short !== key) short.fill(0);
  }

  /** Wipes its key, if it has one, and all that is derived from it. */
  wipe(): void {
    if (!this.spec.key) return;
    this.isWiped = true;
    for (const secret of [this.spec.key, ...this.pads]) secret.fill(0);
  }

  of(bytes: Buffer): Buffer {
    this.requireKey();
    const { name, key } = this.spec;
    if (this.digest) return (key ? createHmac(this.digest, key) : createHash(this.digest)).update(bytes).digest();
    const sum = Buffer.allocUnsafe(4);
    sum.writeUInt32LE(CRCS[name]!(bytes));
    return sum;
  }

  /** For each block of `data`, which lies at `offset`: the hash of the salt, its first sector's number and itself. */
  ofBlocks(salt: Buffer, offset: number, block: number, data: Buffer): Buffer {
    this.requireKey();
    const sector = offset / SECTOR;
    const into = Buffer.allocUnsafe((data.length / block) * this.bytes);
    const [inner, outer] = this.pads;
    const prefix = this.digest ? Buffer.concat([inner!, salt]) : NOTHING;
    const result = this.digest
      ? native.now.digestEach(this.digestName, prefix, outer!, sector, block, data, into)
      : this.spec.name === 'crc32c'
        ? native.now.crcEach(salt.length && crc32c(salt), sector, block, data, into)
        : -1;
    if (this.spec.key) prefix.fill(0);
    return result < 0 ? this.ofBlocksPortably(salt, offset, block, data) : into;
  }

  ofBlocksPortably(salt: Buffer, offset: number, block: number, data: Buffer): Buffer {
    const message = Buffer.concat([salt], salt.length + 8 + block);
    const sums = Array.from({ length: data.length / block }, (_, i) => {
      message.writeBigUInt64LE(BigInt((offset + i * block) / SECTOR), salt.length);
      data.copy(message, salt.length + 8, i * block);
      return this.of(message);
    });
    return Buffer.concat(sums);
  }

  /** Work that outlives its table must not write tags under a key of zeros. */
  private requireKey(): void {
    if (this.isWiped) throw new StackError('EIO', 'its table is gone, and the key with it');
  }
}
