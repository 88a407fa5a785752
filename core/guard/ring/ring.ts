import type { Patch, Range } from '../../block/overlay.js';
import { MiB } from '../../runtime/units.js';
import { invariant } from '../../runtime/invariant.js';
import { HEADER_BYTES, roomFor, type SavedPatch, type Slab, State } from './slab.js';
import type { SlabPool } from './slab-pool.js';

/** Small writes share the slabs in which large ones arrive, so that a change of workload takes no more memory. */
const MAX_USUAL_BYTES = MiB;

/** Whose ring it is. */
export interface Label {
  /** Any of them finds it again. */
  names: readonly string[];
  /** What its writes were made for. */
  layout?: string;
  /** The ranges of devices and disks in which they end up. */
  owned?: readonly (Range & { name: string })[];
  /** Set once somebody else may have written there. */
  isOvertaken?: boolean;
  /** Set by the first process that finds it left: no client that began later has a write in it. */
  latestStart?: number;
}

/** One record. Whoever appended it releases it. */
export class RingEntry {
  constructor(
    readonly slab: Slab,
    readonly at: number,
  ) {}

  /** Its bytes are valid until the release. */
  get patch(): SavedPatch {
    return this.slab.patchAt(this.at);
  }

  mark(state: State, order?: number): void {
    this.slab.mark(this.at, state, order);
  }
}

/** The writes of one device or disk that the next daemon must know of. */
export class Ring {
  /** Set for plain text from above `crypt`, which no file may hold. */
  isPrivate = false;
  readonly slabs = new Set<Slab>();
  private current: Slab | undefined;
  private isLabelled = false;

  constructor(
    readonly id: number,
    public label: Label,
    private readonly pool: SlabPool,
    private readonly saveLabel: (label: Label | undefined) => boolean,
  ) {}

  /** It copies the patch, of at most `MAX_RECORD_BYTES`. If the entry's slab is not kept, a kill would lose it. */
  append(patch: Patch, state: State, order: number): RingEntry {
    const lent = patch.data && this.pool.slabOf(patch.data);
    if (lent && this.mayKeep()) return new RingEntry(lent, this.add(lent).append(patch, state, order));
    const bytes = roomFor(patch.data?.length ?? 0);
    let slab = this.current;
    if (!slab || slab.room < bytes || (slab.isKept && this.isPrivate)) slab = this.grow(bytes);
    return new RingEntry(slab, slab.append(patch, state, order));
  }

  release(entry: RingEntry): void {
    const { slab } = entry;
    invariant(slab.live > 0, 'a record of a ring was released twice');
    entry.mark(State.VOID);
    if (--slab.live > 0) return;
    if (slab === this.current) this.current = undefined;
    this.slabs.delete(slab);
    this.pool.giveBack(slab);
  }

  relabel(label: Label): void {
    this.label = label;
    if (this.isLabelled) this.saveLabel(label);
  }

  /** No entry may be used afterwards. */
  remove(): void {
    if (this.isLabelled) this.saveLabel(undefined);
    for (const slab of this.slabs) {
      slab.live = 0;
      this.pool.giveBack(slab);
    }
    this.slabs.clear();
    this.current = undefined;
    this.isLabelled = false;
  }

  private mayKeep(): boolean {
    return !this.isPrivate && (this.isLabelled ||= this.saveLabel(this.label));
  }

  private grow(bytes: number): Slab {
    // While few records are live, small slabs take turns, and stay in the CPU's cache.
    const usual = Math.min(MAX_USUAL_BYTES, (this.slabs.size > 2 ? 2 : 1) * (this.current?.size ?? 0));
    const wanted = Math.max(HEADER_BYTES + bytes, usual);
    return (this.current = this.add(this.pool.take(wanted, !this.mayKeep())));
  }

  private add(slab: Slab): Slab {
    invariant(slab.live === 0, 'a slab with live records was to be reused');
    slab.emptyFor(this.id);
    this.slabs.add(slab);
    return slab;
  }
}
