import { KiB } from '../../block/block-device.js';
import { invariant } from '../../runtime/invariant.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import { basesOf, decodeDifference, encodeDifference, MAX_BASES, Tracer } from '../packing/difference.js';
import { type Frame, frameOf, isWorthKeeping } from '../packing/packing.js';
import { BLOCK } from '../records/layout.js';
import type { SimilarIndex } from './similar-index.js';
import { sketch } from './sketch.js';

/** A random read unpacks a whole frame. Twice as many blocks would save only about 5%. */
export const GROUP_BLOCKS = 8;
const ALL_SLOTS = 2 ** GROUP_BLOCKS - 1;
const HEADER_BYTES_PER_BASE = 3;
const LEVEL = 3;
/** What one read of a difference may have to fetch and unpack for its bases. */
const MAX_BASE_FRAMES = 12;
const MAX_BASE_BLOCKS = 24;
/** A difference costs more to read, and keeps its bases alive, so it must be clearly smaller. */
const WORTHWHILE = 0.6;
/** With a difference this small, the plain frame is not even tried. */
const SURE_BYTES_PER_BLOCK = 64;
const VOTE = 4;
/** With fewer votes, the chunks that follow the last group's bases get some. So a sample in the index finds a whole run. */
const ENOUGH_VOTES = 3;

/** A chunk that may be a base. */
export interface Candidate {
  readonly chunk: number;
  /** The same for all chunks of one frame. */
  readonly frame: number;
  /** How many blocks that frame has. */
  readonly frameBlocks: number;
  readonly slot: number;
}

/** Where bases come from: a volume, or the sources of an estimate. */
export interface BaseStore {
  /** The similar chunks, and those that were stored beside them. It leaves out all that may not be bases. */
  candidates(similar: readonly number[]): Promise<Candidate[]>;
  /** Fills the start of `into`. Resolves with false if a block is damaged or gone. */
  read(bases: readonly number[], into: Buffer): Promise<boolean>;
}

export interface PackedGroup {
  /** Unset if the blocks do not compress. */
  readonly frame: Frame | undefined;
  /** Those that a difference needs. */
  readonly bases: readonly number[];
  readonly sketches: readonly number[];
}

/** With the chunks that would share their frames if all had been written in order. */
export function withNeighbours(chunks: readonly number[]): number[] {
  const near = new Set<number>();
  for (const chunk of chunks)
    for (let other = Math.max(1, chunk - GROUP_BLOCKS + 1); other < chunk + GROUP_BLOCKS; other++) near.add(other);
  return [...near];
}

/** The frames with the most votes that fit in one read's budget, and of each the chunks near those votes. */
function chooseBases(candidates: readonly Candidate[], votes: ReadonlySet<number>): number[] {
  const frames = new Map<number, { score: number; members: Candidate[] }>();
  for (const candidate of candidates) {
    const { chunk, frame } = candidate;
    if (!frames.has(frame)) frames.set(frame, { score: 0, members: [] });
    const entry = frames.get(frame)!;
    entry.score += VOTE * Number(votes.has(chunk)) + Number(votes.has(chunk - 1)) + Number(votes.has(chunk + 1));
    entry.members.push(candidate);
  }
  const chosen: Candidate[][] = [];
  let room = MAX_BASE_BLOCKS;
  for (const { score, members } of [...frames.values()].sort((one, other) => other.score - one.score)) {
    const { frameBlocks } = members[0]!;
    if (score === 0 || frameBlocks > room || chosen.length === MAX_BASE_FRAMES) continue;
    room -= frameBlocks;
    chosen.push(members.sort((one, other) => one.slot - other.slot));
  }
  chosen.sort((one, other) => one[0]!.chunk - other[0]!.chunk);
  return chosen.flat().map(({ chunk }) => chunk);
}

/**
 * Finds the smallest form of one group of blocks after another: a zstd frame, or a difference from similar blocks.
 * Every frame that it gives has been unpacked again and compared.
 */
export class GroupPacker {
  /** The bases, and then the group. */
  private readonly joined = Buffer.allocUnsafeSlow((MAX_BASES + GROUP_BLOCKS) * BLOCK);
  private readonly packed = Buffer.allocUnsafeSlow(GROUP_BLOCKS * BLOCK + KiB);
  /** 0 unless the last group became a difference. */
  private lastBase = 0;
  private readonly tracer: Tracer;

  constructor(
    private readonly codecs: Codecs,
    private readonly index: SimilarIndex,
    private readonly store: BaseStore,
  ) {
    this.tracer = new Tracer(codecs, GROUP_BLOCKS);
  }

  async pack(chunks: readonly number[], blocks: Buffer): Promise<PackedGroup> {
    const { sketches, features } = sketch(blocks);
    const bases = await this.fetchBases(features);
    const prefixBytes = bases.length * BLOCK;
    const patch = bases.length > 0 ? this.patchOf(prefixBytes, blocks) : undefined;
    const patchBytes = patch ? patch.length + bases.length * HEADER_BYTES_PER_BASE : Infinity;
    const plain = patchBytes <= chunks.length * SURE_BYTES_PER_BLOCK ? undefined : this.plainOf(blocks);
    this.lastBase = 0;
    if (patch && patchBytes <= (plain ?? blocks).length * WORTHWHILE) {
      const users = this.tracer.usersOf(patch, bases.length, chunks.length);
      const bytes = encodeDifference({ chunks, bases, users, frame: patch });
      const stored = decodeDifference(bytes);
      this.requireSame(blocks, prefixBytes, (into) => this.codecs.unpackAfter(stored.frame, into, prefixBytes));
      const needed = basesOf(stored, ALL_SLOTS);
      this.lastBase = needed.at(-1) ?? 0;
      return { frame: frameOf(Codec.DIFFERENCE, bytes, chunks.length), bases: needed, sketches };
    }
    if (plain) this.requireSame(blocks, 0, (into) => this.codecs.unpackZstd(plain, into));
    return { frame: plain && frameOf(Codec.ZSTD, plain, chunks.length), bases: [], sketches };
  }

  /** Leaves their blocks at the start of `joined`. */
  private async fetchBases(features: readonly number[]): Promise<number[]> {
    const votes = new Set(features.map((feature) => this.index.lookUp(feature)));
    votes.delete(0);
    if (this.lastBase !== 0 && votes.size < ENOUGH_VOTES)
      for (let ahead = 0; ahead < GROUP_BLOCKS; ahead++) votes.add(this.lastBase + ahead);
    if (votes.size === 0 || !this.codecs.packAfter) return [];
    const bases = chooseBases(await this.store.candidates([...votes]), votes);
    return (await this.store.read(bases, this.joined)) ? bases : [];
  }

  /** The zstd frame of a difference from the bases in `joined`. */
  private patchOf(prefixBytes: number, blocks: Buffer): Buffer | undefined {
    const { joined, packed } = this;
    const end = prefixBytes + blocks.copy(joined, prefixBytes);
    const length = this.codecs.packAfter!(joined.subarray(0, end), prefixBytes, packed, LEVEL);
    return length > 0 ? Buffer.from(packed.subarray(0, length)) : undefined;
  }

  private plainOf(blocks: Buffer): Buffer | undefined {
    const length = this.codecs.packZstd!(blocks, this.packed, LEVEL);
    return isWorthKeeping(length, blocks.length / BLOCK) ? Buffer.from(this.packed.subarray(0, length)) : undefined;
  }

  /** `unpack` fills the end of what it is given, from `start` on. */
  private requireSame(blocks: Buffer, start: number, unpack: (into: Buffer) => number): void {
    const into = this.joined.subarray(0, start + blocks.length).fill(0, start);
    const isSame = unpack(into) === blocks.length && blocks.equals(into.subarray(start));
    invariant(isSame, 'a new frame does not unpack to the blocks that it was made of');
  }
}
