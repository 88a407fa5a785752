// Frees retired bases, which no block maps to any more. No count says who needs a base: the differences are asked.
//
// - A retired base gains no dependents, and nothing else packs during a sweep. So one that no difference names is free.
// - If any difference cannot be read, nothing is freed.
// - A base outlives each read of a difference that needed it.
// - Dissolving borrows at most half of the room that is left, and frees each base as soon as nothing needs it.
import { walkAhead } from '../../runtime/walk.js';
import { type Location, type Maps, shareOf } from '../maps/maps.js';
import type { Page } from '../maps/page-cache.js';
import { withChunks } from '../maps/with-chunks.js';
import { Codec } from '../packing/codecs.js';
import { basesOf, decodeDifference, type Difference } from '../packing/difference.js';
import { chunksWhere, fromLeaves, type GiveWay } from './pass.js';
import type { Repacker, RepackerParts } from './repacker.js';

/** At 14 bytes each. */
const MAX_RETIRED_AT_ONCE = 2 ** 19;
const FREED_PER_STEP = 64;
const READS_AT_ONCE = 32;
/** Dissolving a base for one difference makes that worth more to the others, which may have been passed already. */
const MAX_ROUNDS = 3;
/** A difference that shares its retired bases with more chunks than the inverse of this is not worth an attempt. */
const MIN_CLAIM = 1 / 16;
/** The other differences of a base mostly follow the first, and then cost less than it did. */
const OPTIMISM = 1.25;

/** A stored difference, and those of its chunks that were met. */
interface Met {
  readonly location: Location;
  readonly met: readonly number[];
  readonly difference: Difference;
}

/** Some retired bases, in order, with their stored bytes and the number of chunks that need each. */
class Retired {
  readonly chunks: Float64Array;
  readonly bytes: Uint16Array;
  readonly dependents: Int32Array;
  count = 0;

  constructor(most: number) {
    this.chunks = new Float64Array(most);
    this.bytes = new Uint16Array(most);
    this.dependents = new Int32Array(most);
  }

  get isFull(): boolean {
    return this.count === this.chunks.length;
  }

  add(chunk: number, bytes: number): void {
    if (this.isFull) return;
    this.chunks[this.count] = chunk;
    this.bytes[this.count++] = Math.min(bytes, 0xffff);
  }

  /** The positions of those that these chunks of a difference need, once for each chunk that does. */
  neededBy(chunks: readonly number[], difference: Difference): number[] {
    const slots = difference.chunks.flatMap((chunk, slot) => (chunks.includes(chunk) ? slot : []));
    return slots
      .flatMap((slot) => basesOf(difference, 1 << slot))
      .flatMap((base) => {
        let low = 0;
        for (let high = this.count; low < high;) {
          const middle = (low + high) >>> 1;
          if (this.chunks[middle]! < base) low = middle + 1;
          else high = middle;
        }
        return low < this.count && this.chunks[low] === base ? low : [];
      });
  }

  /** Takes what `neededBy` gave, and keeps the positions that no other chunk needs. */
  neededOnlyBy(needed: readonly number[]): number[] {
    return [...new Set(needed)].filter((at) => needed.filter((other) => other === at).length === this.dependents[at]);
  }
}

export class Sweep {
  private readonly maps: Maps;
  /** While the volume is fuller than this, a difference is dissolved only if that pays at once. */
  private readonly borrowingLimit: number;
  private dissolved = 0;

  constructor(
    private readonly parts: RepackerParts,
    private readonly giveWay: GiveWay,
    private readonly mostAtOnce = MAX_RETIRED_AT_ONCE,
  ) {
    const { maps, space } = parts.state;
    this.maps = maps;
    this.borrowingLimit = (space.occupied + space.capacity) / 2;
  }

  /** With a `repacker`, it also stores differences again where that frees more than it takes, and resolves with how many. */
  async run(repacker?: Repacker): Promise<number> {
    const { maps } = this;
    const { unsweptChunks } = maps;
    for (let from = 0; from < Infinity;) {
      let retired = await this.freeUnneeded(from);
      const next = retired.isFull ? retired.chunks.at(-1)! + 1 : Infinity;
      for (let round = 0; repacker && round < MAX_ROUNDS && (await this.dissolve(retired, repacker)); round++)
        retired = await this.freeUnneeded(from);
      from = next;
    }
    maps.unsweptChunks -= unsweptChunks;
    return this.dissolved;
  }

  private async freeUnneeded(from: number): Promise<Retired> {
    const retired = await this.findRetired(from);
    if (retired.count === 0) return retired;
    for await (const { met, difference } of this.differences())
      for (const at of retired.neededBy(met, difference)) retired.dependents[at]!++;
    for (let first = 0; first < retired.count; first += FREED_PER_STEP) {
      const some = retired.chunks.subarray(first, Math.min(retired.count, first + FREED_PER_STEP));
      const unneeded = [...some].filter((_, i) => retired.dependents[first + i] === 0);
      if (unneeded.length === 0) continue;
      await this.free(unneeded);
      await this.giveWay();
    }
    return retired;
  }

  private async free(bases: readonly number[]): Promise<void> {
    const { state, committer } = this.parts;
    await state.frames.bases.settled();
    await committer.rewrite(bases, 'frees', () => bases.forEach((chunk) => this.maps.drop(chunk)));
  }

  private async findRetired(from: number): Promise<Retired> {
    const { maps } = this;
    // One more than there are, so that a full list means that there may be others.
    const retired = new Retired(Math.min(this.mostAtOnce, maps.packed.retiredChunks + 1));
    const absorb = (leaf: Page): boolean => {
      for (const chunk of chunksWhere(leaf, (chunk) => chunk >= from && maps.isRetired(chunk)))
        retired.add(chunk, shareOf(maps.locate(chunk)!));
      return retired.isFull;
    };
    if (maps.packed.retiredChunks === 0) return retired;
    for await (const isFull of fromLeaves(maps.chunks, absorb, this.giveWay, from)) if (isFull) break;
    return retired;
  }

  /** Meets each chunk of each difference once. */
  private async *differences(): AsyncGenerator<Met> {
    const { maps, giveWay } = this;
    const byFrame = (leaf: Page): number[][] => {
      const frames = new Map<number, number[]>();
      for (const chunk of chunksWhere(leaf, (chunk) => maps.locate(chunk)?.codec === Codec.DIFFERENCE)) {
        const { place } = maps.locate(chunk)!;
        frames.set(place, [...(frames.get(place) ?? []), chunk]);
      }
      return [...frames.values()];
    };
    for await (const frames of fromLeaves(maps.chunks, byFrame, giveWay)) {
      for await (const found of walkAhead(frames, { atOnce: READS_AT_ONCE }, (met) => this.readLists(met)))
        if (found) yield found;
      if (frames.length > 0) await giveWay();
    }
  }

  /** The chunks were in one frame. They may have moved or died since, or have been dissolved. */
  private async readLists(met: readonly number[]): Promise<Met | undefined> {
    const { maps, log } = this.parts.state;
    return withChunks(maps, met, async () => {
      const location = met.map((chunk) => maps.locate(chunk)).find((found) => found?.codec === Codec.DIFFERENCE);
      if (!location) return undefined;
      return { location, met, difference: decodeDifference(await log.readVerified(location)) };
    });
  }

  /** Resolves with whether it has stored any difference again. */
  private async dissolve(retired: Retired, repacker: Repacker): Promise<boolean> {
    const { maps, space } = this.parts.state;
    const before = this.dissolved;
    for await (const { location, met, difference } of this.differences()) {
      const { chunks } = difference;
      const { place } = location;
      const live = await withChunks(maps, chunks, () => chunks.filter((chunk) => maps.locate(chunk)?.place === place));
      if (!met.includes(live[0]!)) continue;
      const needed = retired.neededBy(live, difference);
      let whole = 0;
      let claim = 0;
      for (const at of needed) {
        whole += retired.bytes[at]!;
        claim += retired.bytes[at]! / Math.max(1, retired.dependents[at]!);
      }
      const isHalfDead = 2 * live.length <= chunks.length;
      if (!isHalfDead && claim <= whole * MIN_CLAIM) continue;
      const deadBytes = shareOf(location) * (location.members - live.length);
      const freed = retired.neededOnlyBy(needed);
      const freedBytes = freed.reduce((sum, at) => sum + retired.bytes[at]!, 0);
      const allowance = deadBytes + (space.occupied < this.borrowingLimit ? claim * OPTIMISM : freedBytes);
      const isStored = await repacker.withContent(
        live,
        async (sound, blocks) => sound.length === live.length && repacker.repack(live, blocks, allowance),
      );
      for (const at of isStored ? needed : []) retired.dependents[at]!--;
      if (isStored && freed.length > 0) await this.free(freed.map((at) => retired.chunks[at]!));
      this.dissolved += Number(isStored);
      await this.giveWay();
    }
    return this.dissolved > before;
  }
}
