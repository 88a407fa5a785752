import { type BlockIo, type Extent, roundDown, roundUp, type WriteKind } from '../../block/block-device.js';
import { RangeLock } from '../../block/range-lock.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { codeOf, isDamage } from '../../runtime/errors.js';
import type { ReadAhead } from '../ahead/read-ahead.js';
import { mappedExtents, readBlocks } from '../io/reads.js';
import type { WritePath } from '../io/writes.js';
import type { BlockMap } from '../maps/block-map.js';
import { BLOCK } from '../records/layout.js';
import type { VolumeState } from '../recovery/state.js';
import type { KnownDamage } from '../repair/known-damage.js';
import type { Healer } from '../upkeep/housekeeper.js';

/** The first may be a sweep that had begun before the last discard. */
const MAX_RELIEFS = 2;

/** What all disks of a volume share. */
export interface IoHost extends Healer {
  readonly state: VolumeState;
  readonly readAhead: ReadAhead;
  readonly writes: WritePath;
  readonly requests: { read: number; write: number; discard: number };
  readonly isWritable: boolean;
  /** Throws if it was opened read-only. */
  requireOpenForWriting(): void;
  flush(): Promise<void>;
  /** Frees what it can for a write that was refused. Resolves with whether another try is worth it. */
  relieve(): Promise<boolean>;
}

/** The requests to one disk of a volume: its own, a named one or a snapshot. */
export class DiskIo implements BlockIo {
  readonly ranges = new RangeLock();

  constructor(
    private readonly volume: IoHost,
    private readonly map: BlockMap,
    readonly damage: KnownDamage,
  ) {}

  async read(offset: number, into: Buffer): Promise<void> {
    const { requests, readAhead } = this.volume;
    requests.read++;
    try {
      const isAligned = offset % BLOCK === 0 && into.length % BLOCK === 0;
      await (isAligned ? readAhead.read(this.map, offset / BLOCK, into) : this.readWithEdges(offset, into));
    } catch (error) {
      if (isDamage(error)) this.damage.noteLost(offset, into.length);
      throw error;
    }
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    this.volume.requests.write++;
    return this.locked(offset, data.length, () => this.writeAnywhere(offset, data, writeKind));
  }

  writeZeroes(offset: number, length: number): Promise<void> {
    this.volume.requests.write++;
    return this.zero(offset, length, false);
  }

  /** Zeroes the range. Only on a full volume may the parts of blocks at its ends stay as they were. */
  discard(offset: number, length: number): Promise<void> {
    this.volume.requests.discard++;
    return this.zero(offset, length, true);
  }

  flush(): Promise<void> {
    return this.volume.flush();
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return mappedExtents(this.map, offset, length);
  }

  private async readWithEdges(offset: number, into: Buffer): Promise<void> {
    const start = roundDown(offset, BLOCK);
    const whole = takeBuffer(roundUp(offset + into.length, BLOCK) - start);
    await this.volume.readAhead.read(this.map, start / BLOCK, whole);
    whole.copy(into, 0, offset - start);
    returnBuffer(whole);
  }

  private async locked(offset: number, length: number, change: () => Promise<void>): Promise<void> {
    const { volume } = this;
    volume.requireOpenForWriting();
    const held = this.ranges.acquire(roundDown(offset, BLOCK), roundUp(offset + length, BLOCK));
    if (held.granted) await held.granted;
    try {
      if (volume.needsHealing && volume.isWritable) await volume.heal();
      for (let reliefs = 0; ; reliefs++) {
        try {
          await change();
          break;
        } catch (error) {
          if (codeOf(error) !== 'ENOSPC' || reliefs === MAX_RELIEFS || !(await volume.relieve())) throw error;
        }
      }
      this.damage.noteWritten(offset, length);
    } finally {
      this.ranges.release(held);
    }
  }

  private writeAnywhere(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const aligned = offset % BLOCK === 0 && data.length % BLOCK === 0;
    return aligned
      ? this.volume.writes.write(this.map, offset / BLOCK, data, writeKind !== undefined)
      : this.writeWithEdges(offset, data, writeKind);
  }

  private async writeWithEdges(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const { map } = this;
    const { maps, frames } = this.volume.state;
    const start = roundDown(offset, BLOCK);
    const end = roundUp(offset + data.length, BLOCK);
    const whole = takeBuffer(end - start);
    if (start < offset) await readBlocks(maps, frames, map, start / BLOCK, whole.subarray(0, BLOCK));
    if (offset + data.length < end && end - BLOCK >= offset)
      await readBlocks(maps, frames, map, end / BLOCK - 1, whole.subarray(-BLOCK));
    data.copy(whole, offset - start);
    await this.volume.writes.write(map, start / BLOCK, whole, writeKind !== undefined);
    returnBuffer(whole);
  }

  private zero(offset: number, length: number, edgesAreOptional: boolean): Promise<void> {
    const { state, writes } = this.volume;
    const end = offset + length;
    const innerStart = Math.min(roundUp(offset, BLOCK), end);
    const innerEnd = Math.max(roundDown(end, BLOCK), innerStart);
    const zeroEdge = async (from: number, to: number): Promise<void> => {
      if (from === to) return;
      await this.writeWithEdges(from, Buffer.alloc(to - from)).catch((error: unknown) => {
        if (!edgesAreOptional || codeOf(error) !== 'ENOSPC') throw error;
      });
    };
    return this.locked(offset, length, async () => {
      state.health.requireWritable();
      if (innerStart < innerEnd) await writes.unmap(this.map, innerStart / BLOCK, innerEnd / BLOCK);
      await zeroEdge(offset, innerStart);
      await zeroEdge(innerEnd, end);
    });
  }
}
