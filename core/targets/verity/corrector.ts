import { readBytes } from '../../block/block-device.js';
import { Mutex } from '../../runtime/async.js';
import type { Clock } from '../../runtime/environment.js';
import { invalid, StackError } from '../../runtime/errors.js';
import { walkAhead } from '../../runtime/walk.js';
import type { HashTree } from './hash-tree.js';
import { CODEWORD, Syndromes } from './reed-solomon.js';
import type { FecSpec, VerityLine } from './table-line.js';

const READS_AT_ONCE = 32;

interface Inspected {
  bytes: Buffer | undefined;
  isBad: boolean;
}

/**
 * Rebuilds a block from parity. Byte `k` of every `rounds`-th block makes one codeword, so a run of damage is spread
 * over many of them.
 */
export class Corrector {
  private readonly rounds: number;
  private readonly oneAtATime = new Mutex();

  constructor(
    private readonly line: VerityLine,
    private readonly fec: FecSpec,
    private readonly tree: HashTree,
    private readonly clock: Clock,
  ) {
    const { dataBlockSize: size, dataBlocks } = line;
    this.rounds = Math.ceil(fec.blocks / (CODEWORD - fec.roots));
    if (size !== line.hashBlockSize) throw invalid('error correction needs data and hash blocks of one size');
    if (fec.blocks < tree.end)
      throw invalid(`fec_blocks must cover the data and the tree, which have ${tree.end} blocks`);
    const needs = [
      ['data', line.data, dataBlocks],
      ['hash', line.hashes, line.hashStart + fec.blocks - dataBlocks],
      ['parity', fec.parity, fec.start + this.rounds * fec.roots],
    ] as const;
    for (const [role, { device }, blocks] of needs)
      if (device.size < blocks * size)
        throw new StackError('E2BIG', `the ${role} device is too small: it needs ${blocks} blocks`);
  }

  /** Resolves with bytes that match `digest`, or with nothing. */
  rebuild(block: number, digest: Buffer): Promise<Buffer | undefined> {
    // The caller then reports the block's own failure.
    return this.oneAtATime.run(() => this.decode(block, digest)).catch(() => undefined);
  }

  private async decode(block: number, digest: Buffer): Promise<Buffer | undefined> {
    const { rounds, fec, tree } = this;
    const size = this.line.dataBlockSize;
    const column = block % rounds;
    const target = Math.floor(block / rounds);
    const syndromes = new Syndromes(size, fec.roots);
    const erasures = [target];
    let damaged: Buffer = Buffer.alloc(size);
    const positions = Array(Math.ceil((fec.blocks - column) / rounds)).keys();
    const inspect = async (position: number): Promise<Inspected & { position: number }> => ({
      position,
      ...(await this.inspect(column + position * rounds)),
    });
    for await (const { position, bytes, isBad } of walkAhead(positions, READS_AT_ONCE, inspect)) {
      if (bytes) syndromes.add(position, bytes);
      if (position === target) damaged = bytes ?? damaged;
      else if (isBad) erasures.push(position);
      if (position % 16 === 15) await this.clock.yield();
    }
    const parity = await readBytes(fec.parity.device, (fec.start + column * fec.roots) * size, fec.roots * size);
    for (let i = 0; i < fec.roots; i++) syndromes.add(CODEWORD - fec.roots + i, parity.subarray(i), fec.roots);
    // Knowing the bad blocks mends twice as many. Not using that is better when many are only slightly damaged.
    for (const known of erasures.length <= fec.roots ? [erasures, []] : [[]]) {
      const rebuilt = Buffer.from(damaged.map((byte, k) => byte ^ syndromes.errorAt(k, target, known)));
      if (tree.digest(rebuilt).equals(digest)) return rebuilt;
    }
    return undefined;
  }

  /** A block whose digest is itself out of reach is taken to be good. */
  private async inspect(block: number): Promise<Inspected> {
    const { tree, line } = this;
    const giveUp = (): Promise<never> => Promise.reject(new StackError('EIO', 'a hash block is damaged'));
    // What cannot be read is an erasure, and the rebuilt block is checked in the end.
    const digest = block < tree.end ? await tree.expected(block, giveUp).catch(() => undefined) : undefined;
    const bytes = await tree.read(block).catch(() => undefined); // The same.
    if (bytes && (!digest || tree.digest(bytes).equals(digest))) return { bytes, isBad: false };
    const isKnownZero = digest?.equals(tree.digest(Buffer.alloc(line.dataBlockSize)));
    return isKnownZero ? { bytes: undefined, isBad: false } : { bytes, isBad: true };
  }
}
