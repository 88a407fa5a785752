import { isZero } from '../../block/block-device.js';
import { allFinished, deferred } from '../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import type { Clock } from '../../runtime/environment.js';
import { codeOf } from '../../runtime/errors.js';
import { walk } from '../../runtime/walk.js';
import type { BlockMap, MapPart } from '../maps/block-map.js';
import type { Compression } from '../packing/codecs.js';
import type { Frame, Packer } from '../packing/packing.js';
import { BLOCK, MAX_COMMIT_BLOCKS, MAX_GROUP_BLOCKS } from '../records/layout.js';
import type { Committer } from './committer.js';
import type { Deduplicator } from './deduplicator.js';
import { type Incoming, incoming } from './incoming.js';

const MAX_BATCHES_IN_FLIGHT = 6;
/** New blocks further apart than this are unlikely to be read, or overwritten, together. */
const MAX_GAP_IN_GROUP = 64;
const LEAVES_UNMAPPED_AT_ONCE = 16;
const DISCARD_TURN_MS = 2;

interface Request {
  map: BlockMap;
  first: number;
  data: Buffer;
  isMetadata: boolean;
  resolve: () => void;
  reject: (error: unknown) => void;
}

function blocksOf(requests: readonly Request[], batchEnded: Promise<void>): Incoming[] {
  const blocks: Incoming[] = [];
  for (const { first, data: all } of requests) {
    for (let at = 0, block = first; at < all.length; at += BLOCK, block++) {
      const bytes = all.length === BLOCK ? all : all.subarray(at, at + BLOCK);
      blocks.push(incoming(block, isZero(bytes) ? undefined : bytes, batchEnded));
    }
  }
  return blocks;
}

function hasData({ data }: Incoming): boolean {
  return data !== undefined;
}

function followsEarlierBatch({ leader, batchEnded }: Incoming): boolean {
  return leader !== undefined && leader.batchEnded !== batchEnded;
}

/** Takes whole blocks through deduplication and compression to a commit, in batches. Callers hold their ranges. */
export class WritePath {
  compression: Compression = { type: 'off' };
  private readonly waiting: Request[] = [];
  private batchesInFlight = 0;
  private scheduled = false;

  constructor(
    private readonly deduplicator: Deduplicator,
    private readonly packer: Packer,
    private readonly committer: Committer,
    private readonly clock: Clock,
  ) {}

  write(map: BlockMap, first: number, data: Buffer, isMetadata = false): Promise<void> {
    const limit = MAX_COMMIT_BLOCKS * BLOCK;
    if (data.length > limit) {
      const parts: Promise<void>[] = [];
      for (let at = 0; at < data.length; at += limit)
        parts.push(this.write(map, first + at / BLOCK, data.subarray(at, at + limit), isMetadata));
      return allFinished(parts);
    }
    return new Promise((resolve, reject) => {
      this.waiting.push({ map, first, data, isMetadata, resolve, reject });
      this.schedule();
    });
  }

  /** A shared leaf must be copied first. If there is no room for that, it gets another try once the rest is free. */
  async unmap(map: BlockMap, first: number, end: number): Promise<void> {
    let wasRefused = false;
    const unmapLeaf = (mapped: number[]): Promise<void> => this.committer.unmap(map, mapped);
    await this.forEachLeaf(map, first, end, (mapped) =>
      unmapLeaf(mapped).catch((error: unknown) => {
        if (codeOf(error) !== 'ENOSPC') throw error;
        wasRefused = true;
      }),
    );
    if (wasRefused) await this.forEachLeaf(map, first, end, unmapLeaf);
  }

  /** Costs what is mapped in the range, and lets other I/O in as it goes. */
  private async forEachLeaf(
    map: BlockMap,
    first: number,
    end: number,
    visit: (mapped: number[]) => Promise<void>,
  ): Promise<void> {
    const mappedIn = ({ first: start, end: next, page }: MapPart): { mapped: number[]; next: number } => {
      const mapped = [] as number[];
      if (page.level === 0 && !page.lost)
        page.cells.forEach(
          (chunk, row) => chunk !== 0 && start + row >= first && start + row < end && mapped.push(start + row),
        );
      return { mapped, next };
    };
    const { clock } = this;
    async function* leaves(): AsyncGenerator<number[]> {
      let turnEnd = clock.now() + DISCARD_TURN_MS;
      for (let from = first, leaf; (leaf = await map.withNextPart(from, end, mappedIn)); from = leaf.next) {
        yield leaf.mapped;
        if (clock.now() < turnEnd) continue;
        await clock.yield();
        turnEnd = clock.now() + DISCARD_TURN_MS;
      }
    }
    await walk(leaves(), LEAVES_UNMAPPED_AT_ONCE, visit);
  }

  /** Waits for the end of the turn, so that requests which arrived together share a batch. */
  private schedule(): void {
    if (this.scheduled || this.waiting.length === 0) return;
    this.scheduled = true;
    queueMicrotask(() => {
      this.scheduled = false;
      while (this.waiting.length > 0 && this.batchesInFlight < MAX_BATCHES_IN_FLIGHT) void this.run(this.nextBatch());
    });
  }

  /** Its requests are all for one disk. */
  private nextBatch(): Request[] {
    const { waiting } = this;
    let count = 0;
    let bytes = 0;
    while (
      waiting[count]?.map === waiting[0]!.map &&
      (bytes += waiting[count]!.data.length) <= MAX_COMMIT_BLOCKS * BLOCK
    )
      count++;
    return waiting.splice(0, count);
  }

  private async run(requests: Request[]): Promise<void> {
    this.batchesInFlight++;
    try {
      await this.store(requests);
      for (const request of requests) request.resolve();
    } catch (error) {
      // Some may need no space, and must not fail for their neighbours.
      if (codeOf(error) !== 'ENOSPC' || requests.length === 1) for (const request of requests) request.reject(error);
      else for (const request of requests) await this.store([request]).then(request.resolve, request.reject);
    }
    this.batchesInFlight--;
    this.schedule();
  }

  private async store(requests: Request[]): Promise<void> {
    const { map } = requests[0]!;
    const ended = deferred();
    const blocks = blocksOf(requests, ended.promise);
    const filled = blocks.every(hasData) ? blocks : blocks.filter(hasData);
    const isMetadata = requests.every((request) => request.isMetadata);
    try {
      await this.deduplicator.match(map, filled);
      await this.commit(map, blocks, filled, isMetadata);
    } finally {
      this.deduplicator.unlock(filled);
      ended.resolve();
    }
  }

  private async commit(map: BlockMap, blocks: Incoming[], filled: Incoming[], isMetadata: boolean): Promise<void> {
    let toPack = filled.filter(({ chunk, leader }) => chunk === 0 && !leader);
    let fresh: Incoming[] = [];
    let frames: Frame[] = [];
    const spares: Buffer[] = [];
    do {
      if (toPack.length > 0) {
        spares.push(takeBuffer(toPack.length * BLOCK));
        const groups = groupNeighbours(toPack, this.compression);
        frames = frames.concat(await this.packer.pack(groups, this.compression, spares.at(-1)!));
        fresh = fresh.concat(toPack);
      }
      toPack = filled.some(followsEarlierBatch) ? await this.followEarlierBatches(filled) : [];
      if (toPack.length === 0) toPack = await this.committer.commit(map, blocks, fresh, frames, isMetadata);
    } while (toPack.length > 0);
    for (const spare of spares) returnBuffer(spare);
  }

  /** Returns the blocks whose leader failed, which must be stored after all. */
  private async followEarlierBatches(blocks: Incoming[]): Promise<Incoming[]> {
    const orphans: Incoming[] = [];
    let lastEnded;
    for (const block of blocks.filter(followsEarlierBatch)) {
      const leader = block.leader!;
      if (leader.batchEnded !== lastEnded) await (lastEnded = leader.batchEnded);
      block.leader = undefined;
      block.chunk = leader.chunk;
      if (block.chunk === 0) orphans.push(block);
    }
    return orphans;
  }
}

/** A read unpacks a whole group, so the level that is chosen for speed gets smaller ones. */
export function groupNeighbours(
  blocks: readonly Pick<Incoming, 'block' | 'data'>[],
  compression: Compression,
): Buffer[][] {
  const most = compression.type === 'zstd' && compression.level === 1 ? MAX_GROUP_BLOCKS / 2 : MAX_GROUP_BLOCKS;
  const groups: Buffer[][] = [];
  let previous = -Infinity;
  for (const { block, data } of blocks) {
    const group = groups.at(-1);
    if (group && group.length < most && block > previous && block - previous <= MAX_GAP_IN_GROUP) group.push(data!);
    else groups.push([data!]);
    previous = block;
  }
  return groups;
}
