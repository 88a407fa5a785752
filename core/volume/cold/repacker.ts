import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { isDamage } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { Committer } from '../io/committer.js';
import type { Receiver, Wanted } from '../io/wanted.js';
import { type Maps, shareOf } from '../maps/maps.js';
import { packedCell, sketchIn } from '../maps/packed.js';
import { withChunks } from '../maps/with-chunks.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import { type Frame, frameOf } from '../packing/packing.js';
import { BLOCK } from '../records/layout.js';
import type { VolumeState } from '../recovery/state.js';
import { type BaseStore, type Candidate, GROUP_BLOCKS, GroupPacker, withNeighbours } from './group-packer.js';
import type { SimilarIndex } from './similar-index.js';
import { mixed } from './sketch.js';

export interface RepackerParts {
  state: VolumeState;
  committer: Committer;
  codecs: Codecs;
}

/** It lies in the range of sketches, so that a full index keeps as many of both. */
function slotKey(place: number, slot: number): number {
  return mixed(mixed(place | 0) + slot) >>> 2 || 1;
}

/**
 * Stores chunks again in a smaller form. They keep their numbers, so no disk, snapshot or index needs to know.
 *
 * - Nothing is journaled. Until the next checkpoint, recovery finds each chunk in its old place and form.
 * - A base is packed already, is no difference, and is still mapped. Its stored bytes have just been checked.
 * - Only chunks that are not packed, or are differences, are stored again. So a base never becomes a difference.
 */
export class Repacker implements BaseStore {
  private readonly maps: Maps;
  private readonly groups: GroupPacker;

  constructor(
    private readonly parts: RepackerParts,
    private readonly index: SimilarIndex,
    /** A sketch takes room too, so a volume that is fuller than this stores one only with a frame that saves some. */
    private readonly sketchLimitBytes: number,
  ) {
    this.maps = parts.state.maps;
    this.groups = new GroupPacker(parts.codecs, index, this);
  }

  /** Makes a chunk known as a base to come, if it can be one. Its row must have been reached. */
  learn(chunk: number): void {
    const { maps, index } = this;
    if (!this.mayBeBase(chunk)) return;
    index.put(sketchIn(maps.packedCellOf(chunk)), chunk);
    const { place, members, slot } = maps.locate(chunk)!;
    const isBeside = (other: number): boolean => maps.locate(other)?.place === place;
    // After random writes, the numbers of a frame's chunks say nothing of each other.
    if (members > 1 && !isBeside(chunk - 1) && !isBeside(chunk + 1)) index.put(slotKey(place, slot), chunk);
  }

  async candidates(similar: readonly number[]): Promise<Candidate[]> {
    const { maps, index } = this;
    const chunks = new Set(withNeighbours(similar));
    const frames = await withChunks(
      maps,
      similar,
      () => new Set(similar.map((chunk) => maps.locate(chunk)?.place ?? 0)),
    );
    for (const place of frames)
      for (let slot = 0; slot < GROUP_BLOCKS; slot++) chunks.add(index.lookUp(slotKey(place, slot)));
    const describe = (chunk: number): Candidate => {
      const { place, members, slot } = maps.locate(chunk)!;
      return { chunk, frame: place, frameBlocks: members, slot };
    };
    const all = [...chunks];
    return withChunks(maps, all, () => all.filter((chunk) => this.mayBeBase(chunk)).map(describe));
  }

  async read(bases: readonly number[], into: Buffer): Promise<boolean> {
    const { frames } = this.parts.state;
    const failures = await frames.bases.read(bases, into, (wanted, receiver) => frames.fetch(wanted, receiver, true));
    for (const error of failures.values()) if (!isDamage(error)) throw error;
    return failures.size === 0;
  }

  /** Lends `use` those of the chunks that are alive and sound, with their blocks. Damage is left for a scrub to report. */
  async withContent<T>(chunks: readonly number[], use: (sound: number[], blocks: Buffer) => Promise<T>): Promise<T> {
    const { maps, frames } = this.parts.state;
    const blocks = takeBuffer(chunks.length * BLOCK);
    const isRead = new Uint8Array(chunks.length);
    let failure: Error | undefined;
    const receiver: Receiver = {
      found(tag, from, start) {
        from.copy(blocks, tag * BLOCK, start, start + BLOCK);
        isRead[tag] = 1;
      },
      failed: (_tag, error) => void (isDamage(error) || (failure ??= error as Error)),
    };
    await withChunks(maps, chunks, () => {
      const wanted = chunks.flatMap((chunk, tag): Wanted | [] => {
        const location = maps.locate(chunk);
        return location ? { location, tag } : [];
      });
      return frames.fetch(wanted, receiver, false);
    });
    if (failure) throw failure;
    const sound: number[] = [];
    chunks.forEach((chunk, tag) => {
      if (!isRead[tag]) return;
      if (sound.length < tag) blocks.copy(blocks, sound.length * BLOCK, tag * BLOCK, (tag + 1) * BLOCK);
      sound.push(chunk);
    });
    const result = await use(sound, blocks.subarray(0, sound.length * BLOCK));
    returnBuffer(blocks);
    return result;
  }

  /** Resolves with whether the chunks got new frames. Those may take `allowance` bytes more than the chunks do now. */
  async repack(chunks: readonly number[], blocks: Buffer, allowance = 0): Promise<boolean> {
    const group = await this.groups.pack(chunks, blocks);
    const frames = group.frame
      ? [group.frame]
      : chunks.map((_, slot) => frameOf(Codec.RAW, blocks.subarray(slot * BLOCK, (slot + 1) * BLOCK), 1));
    const bytes = frames.reduce((sum, frame) => sum + shareOf({ length: frame.bytes.length, members: 1 }), 0);
    return this.parts.committer.rewrite([...chunks, ...group.bases], bytes, () => {
      const { maps, space } = this.parts.state;
      const live = chunks.filter((chunk) => maps.isAlive(chunk));
      if (live.length === 0 || !group.bases.every((base) => this.mayBeBase(base))) return false;
      const isSmaller = bytes < live.reduce((sum, chunk) => sum + shareOf(maps.locate(chunk)!), allowance);
      if (isSmaller) this.place(chunks, frames, group.bases);
      if (isSmaller || space.occupied < this.sketchLimitBytes) this.mark(chunks, group.sketches);
      return isSmaller;
    });
  }

  private mayBeBase(chunk: number): boolean {
    const { maps } = this;
    return maps.isPacked(chunk) && maps.referencesTo(chunk) > 0 && maps.locate(chunk)!.codec !== Codec.DIFFERENCE;
  }

  private place(chunks: readonly number[], frames: readonly Frame[], bases: readonly number[]): void {
    const { maps, log } = this.parts.state;
    const slots = chunks.map((chunk) => (maps.isAlive(chunk) ? chunk : 0));
    for (const base of bases) maps.markAsBase(base);
    for (const { codec, bytes, checksum, blockCount } of frames) {
      const entry = {
        kind: 'frame',
        length: bytes.length,
        codec,
        checksum,
        chunks: slots.splice(0, blockCount),
      } as const;
      if (entry.chunks.some(Boolean)) maps.place(entry, log.moved.append(entry, bytes));
    }
  }

  private mark(chunks: readonly number[], sketches: readonly number[]): void {
    const { maps } = this;
    chunks.forEach((chunk, slot) => {
      const location = maps.locate(chunk);
      if (!location) return;
      invariant(!maps.isBase(chunk), 'a base was packed again', this.parts.state.log);
      maps.setPacked(chunk, packedCell(location.codec === Codec.DIFFERENCE ? 0 : sketches[slot]!));
      this.learn(chunk);
    });
  }
}
