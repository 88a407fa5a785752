import { type Cipher, createCipheriv, createHash } from 'node:crypto';
import { KiB, SECTOR } from '../../block/block-device.js';
import { native, type NativeCalls } from '../../runtime/native.js';
import { Priority, runHere, runOnThread } from '../../runtime/work-queue.js';
import { cryptPortably, IV_BYTES } from './portable-cipher.js';
import type { CipherSpec, CryptOptions } from './table-line.js';

const MIN_BYTES_ON_THREAD = 64 * KiB;
/** As `native/cipher.c` numbers them: the chain, and the key's bytes. */
const NATIVE_CIPHERS = ['cbc 16', 'cbc 24', 'cbc 32', 'xts 32', 'xts 64'];

/** Encrypts and decrypts whole sectors under one key, which is lent to it. */
export class SectorCipher {
  private readonly nativeCipher: number;
  private readonly essiv: Cipher | undefined;
  /** The first IV's number, in halves, and the step to the next. */
  private readonly low: number;
  private readonly high: number;
  private readonly step: number;

  constructor(
    private readonly spec: CipherSpec,
    private readonly options: CryptOptions,
    ivOffset: bigint,
    readonly key: Buffer,
  ) {
    const halvesAreEqual = spec.chain === 'xts' && key.subarray(0, key.length / 2).equals(key.subarray(key.length / 2));
    const isUsable = !halvesAreEqual && native.now.loadCiphers() === 1;
    this.nativeCipher = isUsable ? NATIVE_CIPHERS.indexOf(`${spec.chain} ${key.length}`) : -1;
    const salt = spec.hash && createHash(spec.hash).update(key).digest();
    this.essiv = salt ? createCipheriv(`aes-${8 * salt.length}-ecb`, salt, null) : undefined;
    if (salt) salt.fill(0);
    const sectors = options.sectorSize / SECTOR;
    this.step = options.flags.has('iv_large_sectors') ? 1 : sectors;
    const first = ivOffset / BigInt(sectors / this.step);
    this.low = Number(first & 0xffffffffn);
    this.high = Number(first >> 32n);
  }

  /** `into` may be `source`. It returns nothing if it is already done. */
  run(encrypt: boolean, offset: number, source: Buffer, into: Buffer): Promise<void> | void {
    const { key, nativeCipher } = this;
    const { flags, sectorSize } = this.options;
    const ivs = this.ivs(offset / sectorSize, source.length / sectorSize);
    if (nativeCipher < 0) return cryptPortably(this.spec.chain, encrypt, key, ivs, source, into);
    const batch = <Result>(calls: NativeCalls<Result>): Result =>
      calls.crypt(nativeCipher, Number(encrypt), key, ivs, source, into);
    const staysHere = flags.has('same_cpu_crypt') || flags.has(encrypt ? 'no_write_workqueue' : 'no_read_workqueue');
    if (source.length < MIN_BYTES_ON_THREAD || staysHere) return runHere(batch);
    return runOnThread(encrypt && !flags.has('high_priority') ? Priority.BEGINNING : Priority.FINISHING, batch);
  }

  /** Wipes what it has derived from the key. */
  close(): void {
    this.essiv?.final();
  }

  private ivs(firstSector: number, count: number): Buffer {
    const { ivMode } = this.spec;
    const ivs = Buffer.allocUnsafe(count * IV_BYTES).fill(0);
    if (ivMode === 'null') return ivs;
    const view = new DataView(ivs.buffer, ivs.byteOffset, ivs.length);
    const isBigEndian = ivMode === 'plain64be';
    for (let at = 0, low = this.low + firstSector * this.step; at < ivs.length; at += IV_BYTES, low += this.step) {
      view.setUint32(isBigEndian ? at + 12 : at, low, !isBigEndian);
      if (ivMode !== 'plain')
        view.setUint32(isBigEndian ? at + 8 : at + 4, this.high + Math.floor(low / 2 ** 32), !isBigEndian);
    }
    return this.essiv?.update(ivs) ?? ivs;
  }
}
