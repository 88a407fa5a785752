import { type Extent, partOf, roundDown, roundUp, SECTOR, type WriteKind } from '../../block/block-device.js';
import { extentsOfParts, MAX_PARTS } from '../../block/extents.js';
import { allFinished } from '../../runtime/async.js';
import { reportedElsewhere } from '../../runtime/dropped.js';
import { codeOf, NotOurs, StackError } from '../../runtime/errors.js';
import type { LeaseGate } from '../../runtime/lease-gate.js';
import { type LowerDevice, refuseDiscard, type Target } from '../../target-api/target.js';
import type { Requester } from './admission.js';
import type { OpenThin, Pool } from './pool.js';
import type { Run } from './runs.js';

const MAX_PIECES_AT_ONCE = 64;

/** Handles the part of a request that lies in one run. `from` is where that starts in the request. */
type RunIo = (run: Run, offset: number, from: number, length: number) => Promise<void>;
/** Writes part of a request to the data device. */
type Put = (dataOffset: number, from: number, length: number) => Promise<void>;

/** The `thin` line: one device of a pool. What it has not mapped reads as its external origin, or as zeros. */
export class ThinTarget implements Target, Requester {
  stopping: Requester['stopping'];
  /** Unknown until a lookup has succeeded, and after one has failed. */
  private highestBlock: number | undefined;
  private isFound = false;
  private readonly blockBytes: number;

  constructor(
    private readonly pool: Pool,
    private readonly thin: OpenThin,
    private readonly poolNumber: string,
    private readonly origin: LowerDevice | undefined,
    /** When its device was made. */
    private creation: string | undefined,
  ) {
    this.blockBytes = pool.blockBytes;
  }

  get refusesDiscard(): boolean {
    return this.pool.settings.features.has('ignore_discard');
  }

  get contentKey(): string {
    return String(this.thin.id);
  }

  get twinKey(): string {
    return `thin ${this.poolNumber} ${this.thin.id}`;
  }

  get leaseGate(): LeaseGate | undefined {
    return this.pool.store.leaseGate;
  }

  get lossCount(): number {
    return this.pool.store.lossCount;
  }

  passesWritesOn(): boolean {
    return this.pool.holdsNoWrites;
  }

  async read(offset: number, into: Buffer): Promise<void> {
    const piece: RunIo = ({ dataBlock }, at, from, length) =>
      dataBlock === undefined
        ? this.readUnmapped(at, partOf(into, from, length))
        : this.pool.data.read(this.dataOffset(dataBlock, at), partOf(into, from, length));
    // A new block whose content was lost during the read holds somebody else's.
    for (let losses; losses !== this.lossCount;) {
      losses = this.lossCount;
      await this.pool.admission.run(this, () => this.split(offset, into.length, false, piece));
    }
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const put: Put = (at, from, length) => this.pool.data.write(at, partOf(data, from, length), writeKind);
    return this.pool.admission.run(this, () => this.store(offset, data.length, put));
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    const put: Put = (at, _from, part) => this.pool.data.writeZeroes(at, part, mayUnmap);
    return this.pool.admission.run(this, async () => {
      if (!mayUnmap || this.origin || this.skipsZeroing) return this.store(offset, length, put);
      await this.pool.noteZeroHoles();
      if (!this.refusesDiscard) await this.unmap(offset, length);
      await this.split(offset, length, false, async ({ dataBlock, shared }, at, from, part) => {
        if (dataBlock !== undefined)
          await (shared ? this.store(at, part, put) : put(this.dataOffset(dataBlock, at), from, part));
      });
    });
  }

  discard(offset: number, length: number): Promise<void> {
    if (this.refusesDiscard) return refuseDiscard('the pool has ignore_discard');
    return this.pool.admission.run(this, () =>
      this.unmap(offset, length).catch(async (error: unknown) => {
        if (codeOf(error) !== 'ENOSPC' || !this.pool.passesDiscardsDown) throw error;
        await this.discardInPlace(offset, length);
        await this.unmap(offset, length);
      }),
    );
  }

  /** Makes room for the commit that a discard needs. A block that a write could change in place is this device's alone. */
  private discardInPlace(offset: number, length: number): Promise<void> {
    const { blockBytes, pool } = this;
    const start = roundUp(offset, blockBytes);
    return this.split(start, roundDown(offset + length, blockBytes) - start, false, async (run, at, _from, part) => {
      if (run.dataBlock !== undefined && !run.shared) await pool.data.discard(this.dataOffset(run.dataBlock, at), part);
    });
  }

  async flush(): Promise<void> {
    await this.pool.flush();
    if (this.thin.lostWrites) throw new StackError('EIO', 'the pool went back to its last commit, and lost writes');
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.pool.admission.run(this, async () => {
      const end = offset + length;
      const parts: { at: number; length: number; hole: boolean }[] = [];
      for (let at = offset; at < end && parts.length < MAX_PARTS; at += parts.at(-1)!.length) {
        const block = Math.floor(at / this.blockBytes);
        const run = await this.locate(block, Math.ceil(end / this.blockBytes) - block);
        const part = Math.min(end, (block + run.blocks) * this.blockBytes) - at;
        const hole = run.dataBlock === undefined;
        parts.push({ at, length: (hole && this.originBytes(at, part)) || part, hole });
      }
      return extentsOfParts(parts, async (part) => {
        if (!part.hole || this.originBytes(part.at, part.length) === 0)
          return [{ length: part.length, hole: part.hole && !this.skipsZeroing }];
        const below = await this.origin!.device.extents(part.at, part.length);
        return below.map((extent) => ({ length: extent.length, hole: extent.hole }));
      });
    });
  }

  table(): string {
    return [this.poolNumber, this.thin.id, ...(this.origin ? [this.origin.number] : [])].join(' ');
  }

  settings(): string | undefined {
    return this.creation;
  }

  async prepare(): Promise<void> {
    if (this.isFound) return;
    const { id } = this.thin;
    const creation = await this.pool.creationOf(id);
    if (creation !== (this.creation ??= creation))
      throw new NotOurs(`the pool's device ${id} was made at ${this.creation}, and is now one made at ${creation}`);
    this.isFound = true;
  }

  async beforeStatus(): Promise<void> {
    const lookup = this.pool.store.inTurn(async (metadata) => {
      const { leaf, index } = await metadata.mappings.seek((await metadata.device(this.thin.id)).root, Infinity);
      return index < 0 ? -1 : leaf.key(index);
    });
    // The status must answer while the metadata does not.
    this.highestBlock = await lookup.catch(() => undefined);
  }

  status(): string {
    const device = this.pool.store.metadata?.known(this.thin.id);
    if (!device || this.highestBlock === undefined) return this.pool.hasFailed ? 'Fail' : 'Error';
    const sectors = this.blockBytes / SECTOR;
    return `${device.mappedBlocks * sectors} ${this.highestBlock < 0 ? '-' : (this.highestBlock + 1) * sectors - 1}`;
  }

  stopWaiting(noflush: boolean): void {
    this.stopping = { noflush };
    this.pool.admission.wake();
  }

  resume(): void {
    this.stopping = undefined;
  }

  close(): void {
    this.pool.closeThin(this.thin);
  }

  /** An unmapped block then reads as zeros only until a part of it is written, so no client may count on them. */
  private get skipsZeroing(): boolean {
    return this.pool.settings.features.has('skip_block_zeroing') && !this.pool.hasZeroHoles;
  }

  private dataOffset(dataBlock: number, offset: number): number {
    return dataBlock * this.blockBytes + (offset % this.blockBytes);
  }

  private originBytes(offset: number, length: number): number {
    return Math.max(0, Math.min(length, (this.origin?.device.size ?? 0) - offset));
  }

  private async readUnmapped(offset: number, into: Buffer): Promise<void> {
    const inOrigin = this.originBytes(offset, into.length);
    into.fill(0, inOrigin);
    if (inOrigin > 0) await this.origin!.device.read(offset, partOf(into, 0, inOrigin));
  }

  /** For callers that hold the blocks' lock, or only describe them. */
  private async locate(block: number, most: number): Promise<Run> {
    for (const { store } = this.pool; ; await store.fetch(this.thin.id, block, block + most)) {
      const run = store.locate(this.thin.id, block, most);
      if (run) return run;
    }
  }

  /** With `forWriting`, a run that needs new blocks is handed over one block at a time. */
  private async split(offset: number, length: number, forWriting: boolean, piece: RunIo): Promise<void> {
    const { blockBytes, thin } = this;
    const { store } = this.pool;
    const pieces: Promise<void>[] = [];
    try {
      for (let from = 0; from < length;) {
        const block = Math.floor((offset + from) / blockBytes);
        const run = store.locate(thin.id, block, Math.ceil((offset + length) / blockBytes) - block);
        if (!run) {
          await store.fetch(thin.id, block);
          continue;
        }
        const blocks = forWriting && (run.dataBlock === undefined || run.shared) ? 1 : run.blocks;
        const part = Math.min(length, (block + blocks) * blockBytes - offset) - from;
        const sent = piece(run, offset + from, from, part);
        if (part === length) return await sent;
        sent.catch(reportedElsewhere);
        from += part;
        if (pieces.push(sent) === MAX_PIECES_AT_ONCE) await allFinished(pieces.splice(0));
      }
    } finally {
      if (pieces.length > 0) await allFinished(pieces);
    }
  }

  private store(offset: number, length: number, put: Put): Promise<void> {
    return this.split(offset, length, true, ({ dataBlock, shared }, at, from, part) =>
      dataBlock === undefined || shared
        ? this.storeInNewBlock(at, part, (dataOffset) => put(dataOffset, from, part))
        : put(this.dataOffset(dataBlock, at), from, part),
    );
  }

  private async storeInNewBlock(offset: number, length: number, put: (at: number) => Promise<void>): Promise<void> {
    const { blockBytes, pool, thin } = this;
    const block = Math.floor(offset / blockBytes);
    const head = offset % blockBytes;
    await thin.locks.hold(block, block + 1, async () => {
      let run;
      while (!(run = pool.store.locate(thin.id, block, 1))) await pool.store.fetch(thin.id, block);
      const { dataBlock, shared } = run;
      if (dataBlock !== undefined && !shared) return put(this.dataOffset(dataBlock, offset));
      await pool.provision(thin, block, (start) =>
        allFinished([
          this.carryOver(dataBlock, offset - head, head, start),
          put(start + head),
          this.carryOver(dataBlock, offset + length, blockBytes - head - length, start + head + length),
        ]),
      );
    });
  }

  /** Gives part of a new block what it read as before. */
  private async carryOver(dataBlock: number | undefined, offset: number, length: number, to: number): Promise<void> {
    const { copier, data } = this.pool;
    if (dataBlock !== undefined) return copier.copy(data, this.dataOffset(dataBlock, offset), data, to, length);
    const origin = this.origin?.device;
    const inOrigin = this.originBytes(offset, length);
    if (origin) await copier.copy(origin, offset, data, to, inOrigin);
    if (inOrigin < length && (origin || !this.skipsZeroing))
      await data.writeZeroes(to + inOrigin, length - inOrigin, true);
  }

  /** Only whole blocks, and none while the pool is read-only. */
  private async unmap(offset: number, length: number): Promise<void> {
    const { blockBytes, pool, thin } = this;
    const first = Math.ceil(offset / blockBytes);
    const end = Math.floor((offset + length) / blockBytes);
    if (first >= end) return;
    await thin.locks.hold(first, end, async () => {
      for (let block = first; block < end && !pool.isReadOnly;) {
        const run = await this.locate(block, end - block);
        if (run.dataBlock === undefined) block += run.blocks;
        else await pool.unmap(thin, block, end);
      }
    });
  }
}
