import { type BlockIo, type Extent, MiB } from '../../block/block-device.js';
import { allFinished } from '../../runtime/async.js';
import { savedLater } from '../../runtime/dropped.js';
import { Damage, isDamage, StackError } from '../../runtime/errors.js';
import { memoryOf, type Share, WHOLE_TABLE } from '../../runtime/memory.js';
import type { TargetContext } from '../../target-api/target.js';
import { Corrector } from './corrector.js';
import { HashTree, type OnMismatch } from './hash-tree.js';
import type { VerityLine } from './table-line.js';

const MAX_REPORTED_BLOCKS = 100;
const MAX_BLOCKS_CHECKED_ONCE = 2 ** 31 - 1;
const BYTES_PER_TURN = MiB;

function refuseChange(): Promise<never> {
  return Promise.reject(new StackError('EROFS', 'a verity device is read-only'));
}

/** Reads whole blocks, and checks each against the tree. */
export class VerifiedBlocks implements BlockIo {
  /** It lasts through a restart, until the table is loaded again. */
  sawCorruption: boolean;
  /** Whether parity has had to make up for a block. That lasts too. */
  hasRebuilt: boolean;
  readonly write = refuseChange;
  readonly writeZeroes = refuseChange;
  readonly discard = refuseChange;
  readonly tree: HashTree;
  private readonly corrector: Corrector | undefined;
  private readonly zeroDigest: Buffer | undefined;
  /** For check_at_most_once: a bit for each block that has passed. */
  private readonly passed: Uint8Array | undefined;
  private readonly share: Share;
  private reported = 0;

  constructor(
    private readonly line: VerityLine,
    private readonly context: TargetContext,
  ) {
    const { flags, fec, dataBlocks, hashes, hashStart, hashBlockSize } = line;
    this.sawCorruption = context.known?.settings === true;
    this.hasRebuilt = context.known?.settings === 'rebuilt';
    const tree = (this.tree = new HashTree(line, memoryOf(context)));
    const hashBlocks = hashStart + tree.end - dataBlocks;
    if (hashes.device.size < hashBlocks * hashBlockSize)
      throw new StackError('E2BIG', `the hash device is too small: it needs ${hashBlocks} blocks`);
    if (flags.has('check_at_most_once') && dataBlocks > MAX_BLOCKS_CHECKED_ONCE)
      throw new StackError('E2BIG', `check_at_most_once takes at most ${MAX_BLOCKS_CHECKED_ONCE} blocks`);
    this.corrector = fec && new Corrector(line, fec, tree, context.clock);
    this.zeroDigest = flags.has('ignore_zero_blocks') ? tree.digest(Buffer.alloc(line.dataBlockSize)) : undefined;
    this.passed = flags.has('check_at_most_once') ? new Uint8Array(Math.ceil(dataBlocks / 8)) : undefined;
    this.share = memoryOf(context).budget.share(WHOLE_TABLE);
    this.share.use(this.passed?.length ?? 0);
  }

  close(): void {
    this.tree.close();
    this.share.close();
  }

  async read(offset: number, into: Buffer): Promise<void> {
    const { data, dataBlockSize: size } = this.line;
    let wasRead = true;
    const reading = data.device
      .read(offset, into)
      .catch((error: Error) => (this.corrector ? (wasRead = false) : Promise.reject(error)));
    const preloading = this.tree.preload(offset / size, (offset + into.length) / size);
    await (preloading ? allFinished([reading, preloading]) : reading);
    for (let at = 0; at < into.length; at += size) {
      await this.verify((offset + at) / size, into.subarray(at, at + size), wasRead);
      if (at > 0 && at % BYTES_PER_TURN === 0) await this.context.clock.yield();
    }
  }

  async flush(): Promise<void> {}

  /** A hole below is not known to be right, and a client that trusted it would skip the check. */
  async extents(_offset: number, length: number): Promise<Extent[]> {
    return [{ length, hole: false }];
  }

  private async verify(block: number, bytes: Buffer, wasRead: boolean): Promise<void> {
    const { tree, passed } = this;
    if (wasRead && passed && passed[block >>> 3]! & (1 << (block & 7))) return;
    const digest = await tree.expected(block, this.onMismatch);
    if (this.zeroDigest?.equals(digest)) return void bytes.fill(0);
    const isRightAtOnce = wasRead && tree.digest(bytes).equals(digest);
    const found = isRightAtOnce ? bytes : await tree.readExpecting(block, digest);
    const isRight = isRightAtOnce || (Buffer.isBuffer(found) && tree.digest(found).equals(digest));
    if (isRight && passed) passed[block >>> 3]! |= 1 << (block & 7);
    const result = isRight ? (found as Buffer) : await this.onMismatch(block, digest, found);
    if (result !== bytes) bytes.set(result);
  }

  private readonly onMismatch: OnMismatch = async (block, digest, found) => {
    const { line, context } = this;
    const isData = block < line.dataBlocks;
    const number = isData ? block : block - line.dataBlocks + line.hashStart;
    const name = `${isData ? 'data' : 'hash'} block ${number}`;
    const rebuilt = await this.corrector?.rebuild(block, digest);
    const isReported = ++this.reported <= MAX_REPORTED_BLOCKS;
    const isDamaged = !(found instanceof Error) || isDamage(found);
    const state = isDamaged ? 'is damaged' : 'could not be read';
    if (isReported) context.log.warn(`${name} ${state}${rebuilt ? ', and was rebuilt from parity' : ''}`);
    if (rebuilt && isDamaged && !this.hasRebuilt) {
      this.hasRebuilt = true;
      context.save().catch(savedLater);
    }
    if (rebuilt) return rebuilt;
    if (found instanceof Error) throw found;
    if (isReported || !this.sawCorruption)
      context.raiseEvent({ DM_VERITY_ERR_BLOCK_NR: `${isData ? 0 : 1},${number}` });
    if (!this.sawCorruption) {
      this.sawCorruption = true;
      // Saving is tried again, and the reader must hear of the damage either way.
      await context.save().catch(savedLater);
    }
    if (line.flags.has('ignore_corruption')) return found;
    throw new Damage(`${name} does not match the hash tree`, 'EIO');
  };
}
