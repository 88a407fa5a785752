import { createHash } from 'node:crypto';
import { MiB, readBytes } from '../../block/block-device.js';
import { confirmed } from '../../block/verified-read.js';
import { bestEffort } from '../../runtime/dropped.js';
import { Damage } from '../../runtime/errors.js';
import { hashNamed } from '../../runtime/hash-names.js';
import type { MemoryAccount, Share } from '../../runtime/memory.js';
import { walk } from '../../runtime/walk.js';
import type { VerityLine } from './table-line.js';

const CACHE = { kind: 'caches', least: MiB / 4, most: 16 * MiB } as const;
const LOADS_AT_ONCE = 32;

/** Resolves with the bytes to use for a block that could not be read (`found` is then the error) or does not match. */
export type OnMismatch = (block: number, digest: Buffer, found: Buffer | Error) => Promise<Buffer>;

/**
 * The digests of a verity device. Blocks are numbered as error correction sees them: the data, then the tree from its
 * top level down. Only hash blocks that matched their parent are remembered.
 */
export class HashTree {
  /** The number after the tree's last block. */
  readonly end: number;
  /** For each level from the data up, the number of its first block. */
  private readonly levelStarts = [0];
  private readonly fanout: number;
  private readonly stride: number;
  private readonly algorithm: string;
  /** Least recently used first. */
  private readonly verified = new Map<number, Buffer>();
  private readonly share: Share;

  constructor(
    private readonly line: VerityLine,
    memory: MemoryAccount,
  ) {
    this.share = memory.budget.share({ ...CACHE, shrink: () => this.trim() });
    this.algorithm = hashNamed(line.algorithm);
    this.fanout = 2 ** Math.floor(Math.log2(line.hashBlockSize / line.root.length));
    this.stride = line.format === 0 ? line.root.length : line.hashBlockSize / this.fanout;
    const sizes: number[] = [];
    for (let below = line.dataBlocks; below > 1;) sizes.push((below = Math.ceil(below / this.fanout)));
    let start = (this.end = sizes.reduce((sum, size) => sum + size, line.dataBlocks));
    for (const size of sizes) this.levelStarts.push((start -= size));
  }

  digest(bytes: Buffer): Buffer {
    const { format, salt } = this.line;
    const [first, second] = format === 0 ? [bytes, salt] : [salt, bytes];
    return createHash(this.algorithm).update(first).update(second).digest();
  }

  /** Unverified. */
  read(block: number): Promise<Buffer> {
    const { data, hashes, dataBlocks, dataBlockSize, hashStart, hashBlockSize } = this.line;
    if (block < dataBlocks) return readBytes(data.device, block * dataBlockSize, dataBlockSize);
    return readBytes(hashes.device, (hashStart + block - dataBlocks) * hashBlockSize, hashBlockSize);
  }

  /** Bytes that match, or wrong ones that the disk has confirmed, or why it gave none. */
  readExpecting(block: number, digest: Buffer): Promise<Buffer | Error> {
    const matches = (bytes: Buffer): boolean => this.digest(bytes).equals(digest);
    return confirmed(() => this.read(block), matches).catch((error: Error) => error);
  }

  /** What a block must hash to. */
  async expected(block: number, onMismatch: OnMismatch): Promise<Buffer> {
    const { levelStarts, line } = this;
    const level = block < line.dataBlocks ? 0 : levelStarts.findIndex((start, i) => i > 0 && block >= start);
    if (level === levelStarts.length - 1) return line.root;
    const index = block - levelStarts[level]!;
    const number = levelStarts[level + 1]! + Math.floor(index / this.fanout);
    const parent = this.recall(number) ?? (await this.load(number, onMismatch));
    const at = (index % this.fanout) * this.stride;
    return parent.subarray(at, at + line.root.length);
  }

  /** Loads the digests of these data blocks together, if any are missing. What is wrong is left for `expected` to meet. */
  preload(first: number, end: number): Promise<void> | undefined {
    const { fanout, levelStarts } = this;
    const missing: number[] = [];
    for (let index = Math.floor(first / fanout); levelStarts.length > 1 && index * fanout < end; index++)
      if (!this.verified.has(levelStarts[1]! + index)) missing.push(levelStarts[1]! + index);
    if (missing.length === 0) return undefined;
    const giveUp: OnMismatch = (block) => Promise.reject(new Damage(`hash block ${block} does not match`));
    return walk(missing, LOADS_AT_ONCE, (block) => this.load(block, giveUp)).catch(bestEffort);
  }

  close(): void {
    this.share.close();
  }

  private recall(block: number): Buffer | undefined {
    const bytes = this.verified.get(block);
    if (bytes && this.verified.delete(block)) this.verified.set(block, bytes);
    return bytes;
  }

  private async load(block: number, onMismatch: OnMismatch): Promise<Buffer> {
    const digest = await this.expected(block, onMismatch);
    const found = await this.readExpecting(block, digest);
    const bytes =
      Buffer.isBuffer(found) && this.digest(found).equals(digest) ? found : await onMismatch(block, digest, found);
    if (!this.digest(bytes).equals(digest)) return bytes; // Let through by ignore_corruption.
    this.verified.set(block, bytes);
    this.trim();
    return bytes;
  }

  private trim(): void {
    const { verified, share, line } = this;
    while (verified.size * line.hashBlockSize > share.limit) verified.delete(verified.keys().next().value!);
    share.use(verified.size * line.hashBlockSize);
  }
}
