import { SECTOR } from '../../../block/block-device.js';
import { type Landmark, Landmarks, Marked } from '../../../block/landmarks.js';
import { factsOf, settleLeftovers } from '../../../block/handle.js';
import {
  CACHE_FORMAT,
  CacheContents,
  type CacheField,
  type CacheSuperblock,
  Flag,
  Note,
  putLandmarks,
  MAPPING_BYTES,
  packMapping,
  readContents,
  requireFewSlots,
  writeContents,
} from '../../../formats/cache/index.js';
import { DiskArray, LiveStore, type Transaction } from '../../../formats/persistent-data/index.js';
import { ignore, Mutex } from '../../../runtime/async.js';
import { Damage, invalid, StackError } from '../../../runtime/errors.js';
import { inSlices } from '../../../runtime/slices.js';
import { OriginFacts } from '../../../target-api/origin-facts.js';
import type { TargetContext } from '../../../target-api/target.js';
import { type Changes, NONE, OriginLag, requireOwnOrigin, Slots } from '../tiers/index.js';
import { noteEviction } from './eviction.js';
import type { Policy } from './policies/index.js';
import type { CacheLine } from './table-line.js';
import { fastIdOf, requireNoSwapWithMetadata, Trust } from './trust.js';

const HINT_BYTES = 4;
const POLICY_VERSION = 2;

export type Counts = Pick<CacheSuperblock, 'readHits' | 'readMisses' | 'writeHits' | 'writeMisses'>;

export function requireSameBlocks(found: CacheSuperblock | undefined, { blockSectors }: CacheLine): void {
  if (found && found.blockSectors !== blockSectors)
    throw invalid(`the metadata was made for blocks of ${found.blockSectors} sectors; give that size`);
}

function notesFor(mayLag: boolean): number {
  return Note.OURS | (mayLag ? 0 : Note.ORIGIN_HAS_ALL);
}

/** A cache's metadata, and the slots that it describes. */
export class CacheMetadata {
  readonly store: LiveStore<CacheField>;
  readonly slots: Slots;
  readonly policy: Policy;
  readonly counts: Counts = { readHits: 0, readMisses: 0, writeHits: 0, writeMisses: 0 };
  /** The fast device, as it must be written. */
  readonly fast: Marked;
  readonly origin: OriginFacts;
  readonly lag: OriginLag;
  /** Blocks that a crash has taken out of the cache. */
  evicted: Float64Array = new Float64Array();
  /** Why the last commit failed. */
  failure: Error | undefined;
  /** The metadata that was found has mappings that the slots lack. */
  private hasDropped = false;
  private readonly turn = new Mutex();

  constructor(
    private readonly line: CacheLine,
    private readonly context: TargetContext,
  ) {
    this.store = new LiveStore(CACHE_FORMAT, line.metadata.device, context);
    const count = Math.floor(line.fast.device.size / SECTOR / line.blockSectors);
    this.slots = new Slots(requireFewSlots(count), context);
    this.policy = line.policy.create(this.slots);
    this.fast = new Marked(line.fast.device);
    this.keep([]);
    this.origin = new OriginFacts(line.origin, line.metadata);
    this.lag = new OriginLag(this.origin.facts, (mayLag) => this.commitLag(mayLag));
  }

  get version(): number {
    return this.store.committed?.version ?? this.line.version;
  }

  /** Only reads. */
  async load(): Promise<void> {
    const { line, store, slots, counts, context } = this;
    for (const { device } of [line.fast, line.origin]) await settleLeftovers(device);
    const { committed: found } = await store.open();
    requireSameBlocks(found, line);
    if (!found && context.readOnly)
      throw new StackError('EROFS', 'the metadata is blank, and a read-only table cannot format it');
    if (!found) {
      requireNoSwapWithMetadata(line);
      requireOwnOrigin(this.origin, undefined, false, context);
    } else {
      if (found.flags & Flag.NEEDS_CHECK && !context.readOnly)
        throw invalid('the metadata needs a check; run "dmstack cache check --clear-needs-check-flag" on it');
      const contents = await store.read((blocks) =>
        readContents(blocks, found, { skipsHints: !(found.flags & Flag.CLEAN_SHUTDOWN) }),
      );
      const mapped = await contents.count('all');
      const trust = new Trust(line, this.origin, context);
      await trust.review(found, contents);
      await this.adopt(contents);
      this.hasDropped = slots.used < mapped;
      this.keep(trust.landmarks);
      this.evicted = trust.evicted;
      for (const key of Object.keys(counts) as (keyof Counts)[]) counts[key] = found[key];
    }
    await slots.freeTheRest(context.clock);
  }

  /** In the mode `passthrough` no block gets dirty, so a crash need not count as one. */
  async begin(): Promise<void> {
    const isDirty = this.slots.dirtyCount > 0;
    await this.store.claim(async (transaction) => {
      const { superblock } = transaction;
      superblock.notes = notesFor(isDirty);
      superblock.version ||= this.line.version;
      putLandmarks(superblock, this.fast.landmarks!.present);
      await writeContents(transaction, await this.contents());
      Object.assign(superblock, {
        policyVersion: POLICY_VERSION,
        flags: this.line.mode === 'passthrough' ? Flag.CLEAN_SHUTDOWN : 0,
      });
    });
    const facts = factsOf(this.line.metadata.device);
    const { id = '' } = facts.known;
    noteEviction(facts, this.hasDropped, this.fast.landmarks!.present);
    await Promise.all([
      factsOf(this.line.fast.device).note({ id: fastIdOf(id), isBlank: undefined }),
      this.lag.begin(this.origin, isDirty),
    ]);
  }

  async save({ removed, added }: Changes, flushFast: () => Promise<void>): Promise<void> {
    await flushFast();
    await this.change(async ({ manager, superblock }) => {
      const arrays = new DiskArray(manager, MAPPING_BYTES);
      const array = { root: superblock.mappingRoot, length: superblock.slots };
      const byPage = new Map<number, Changes['added']>();
      for (const change of [...removed.map((slot): [number, number] => [slot, NONE]), ...added]) {
        const page = Math.floor(change[0] / arrays.perPage);
        (byPage.get(page) ?? byPage.set(page, []).get(page)!).push(change);
      }
      for (const [page, changes] of byPage)
        await arrays.change(array, page, (values) => {
          for (const [slot, block] of changes) packMapping(values, (slot % arrays.perPage) * MAPPING_BYTES, block);
        });
      Object.assign(superblock, this.counts, { mappingRoot: array.root });
    }, removed.length > 0);
  }

  /** Only another commit can tell that a failure is over. */
  async retry(): Promise<void> {
    if (this.failure) await this.change(async () => {});
  }

  /** Call with both devices flushed, and nothing under way. */
  async end(): Promise<void> {
    await this.change(async (transaction) => {
      await writeContents(transaction, await this.contents());
      Object.assign(transaction.superblock, this.counts, { flags: Flag.CLEAN_SHUTDOWN });
    });
    await this.origin.note();
  }

  private async commitLag(mayLag: boolean): Promise<void> {
    const notes = notesFor(mayLag);
    if (this.store.committed!.notes === notes && !this.failure) return;
    await this.change(async ({ superblock }) => void (superblock.notes = notes));
  }

  /** A write that would leave too few of them on the device fails if the new ones cannot be saved. */
  private keep(landmarks: Landmark[]): void {
    this.fast.landmarks = new Landmarks(landmarks, landmarks, {
      saveNow: () => this.change(async () => {}),
      saveSoon: ignore,
    });
  }

  private change(work: (transaction: Transaction<CacheField>) => Promise<void>, removes = false): Promise<void> {
    const commit = async (landmarks: readonly Landmark[]): Promise<void> => {
      await this.store.change((transaction) => {
        putLandmarks(transaction.superblock, landmarks);
        return work(transaction);
      });
      noteEviction(factsOf(this.line.metadata.device), removes, landmarks);
    };
    return this.turn
      .run(() => this.fast.landmarks!.record(commit))
      .then(
        () => this.noteOutcome(undefined),
        (error: Error) => {
          this.noteOutcome(error);
          throw error;
        },
      );
  }

  private noteOutcome(failure: Error | undefined): void {
    const hasChanged = !failure !== !this.failure;
    this.failure = failure;
    if (hasChanged) this.context.raiseEvent();
  }

  private adopt(contents: CacheContents): Promise<void> {
    const { dirty, hints, hintBytes, policy } = contents;
    const { slots, line } = this;
    const originBlocks = Math.floor(this.context.length / SECTOR / line.blockSectors);
    const hasHints = hints && hintBytes === HINT_BYTES && policy === line.policy.name;
    return contents.forEachMapped((slot, block) => {
      const obstacle =
        slot >= slots.count
          ? 'the cache device has shrunk'
          : block >= originBlocks
            ? 'the line is shorter than it was'
            : line.mode === 'passthrough' && dirty[slot] && 'the mode is passthrough';
      if (obstacle && dirty[slot])
        throw new StackError(
          slot < slots.count && block < originBlocks ? 'EBUSY' : 'EINVAL',
          `${obstacle}, and cache block ${slot} is dirty; load the old table with the policy cleaner first`,
        );
      if (obstacle) return;
      if (slots.find(block) !== NONE) throw new Damage(`block ${block} of the origin is in the cache twice`);
      slots.load(slot, block, dirty[slot] === 1);
      this.policy.onAdded(slot, hasHints ? hints.readUInt32LE(slot * HINT_BYTES) : undefined);
    });
  }

  /** No slot may change meanwhile. */
  private async contents(): Promise<CacheContents> {
    const { slots, line } = this;
    const { clock } = this.context;
    const contents = await CacheContents.empty(slots.count, line.blockSectors, line.policy.name, HINT_BYTES, clock);
    const hints = (contents.hints = Buffer.alloc(slots.count * HINT_BYTES));
    await inSlices(slots.count, clock, (start, end) => {
      for (let slot = start; slot < end; slot++) {
        if ((contents.blocks[slot] = slots.blockIn(slot)) === NONE) continue;
        contents.dirty[slot] = Number(slots.isDirty(slot));
        hints.writeUInt32LE(this.policy.hintOf(slot), slot * HINT_BYTES);
      }
    });
    return contents;
  }
}
