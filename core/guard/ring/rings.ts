import { overlaps, PAST_ALL_SECTORS, type Range } from '../../block/overlay.js';
import type { Environment } from '../../runtime/environment.js';
import { CrashLosses } from './crash-losses.js';
import { type Label, Ring } from './ring.js';
import { type SavedPatch, Slab } from './slab.js';
import { SlabPool } from './slab-pool.js';
import { MemoryStore, type RingStore } from './store.js';

const LABEL = /^ring-(\d+)$/;

/** A ring whose user has gone. */
export interface Leftover {
  readonly label: Label;
  /** Set if it was left by an earlier process. */
  readonly isInherited: boolean;
  /** By their `order`. Their bytes are valid until `remove`. */
  patches(): SavedPatch[];
  overtake(): void;
  relabel(change: Partial<Label>): void;
  remove(): void;
}

/** All rings of one process, and those that were left to it. */
export class Rings {
  readonly losses: CrashLosses;
  readonly pool: SlabPool;
  private readonly leftovers = new Set<Leftover>();
  private lastId = 0;

  constructor(
    environment: Environment,
    readonly store: RingStore = new MemoryStore(() => environment.clock.now()),
    startedAt = Number.MAX_SAFE_INTEGER,
  ) {
    this.pool = new SlabPool(store, environment);
    this.losses = new CrashLosses(store, startedAt);
    const slabs = new Set(store.found.segments.map((segment) => new Slab(segment, true)));
    for (const [name, text] of store.found.notes) {
      const id = Number(LABEL.exec(name)?.[1] ?? 0);
      if (id === 0) continue;
      const own = [...slabs].filter(({ ring }) => ring === id);
      for (const slab of own) slabs.delete(slab);
      this.lastId = Math.max(this.lastId, id);
      const label = { latestStart: this.losses.earlier.latestStart, ...(JSON.parse(text) as Label) };
      store.note(name, JSON.stringify(label));
      this.addLeftover(id, label, own, true);
    }
    for (const { segment } of slabs) store.remove(segment);
  }

  /** Whether the next process needs nothing. Call once every ring is removed or left. */
  get isEmpty(): boolean {
    return this.leftovers.size === 0 && this.losses.isEmpty;
  }

  get hasLeftovers(): boolean {
    return this.leftovers.size > 0;
  }

  /** Whether an earlier process has left writes for that name, or for a disk inside that device, which may still be carried out. */
  hasWritesFor(name: string): boolean {
    const isInside = ({ label }: Leftover): boolean =>
      !!label.owned?.some((part) => part.name === name && part.start === PAST_ALL_SECTORS.start);
    return this.leftFor([name], isInside).some(({ isInherited, label }) => isInherited && !label.isOvertaken);
  }

  /** Whether a ring that is left may still be carried out on that device, or on a table that owns some of it. */
  hasWritesOn(name: string): boolean {
    const isAbove = ({ label }: Leftover): boolean => !!label.owned?.some((part) => part.name === name);
    return this.leftFor([name], isAbove).some(({ label }) => !label.isOvertaken);
  }

  /**
   * Call before somebody writes to that range who is not the user of a ring that was left for it.
   * A ring that owns the device `through` is spared, since whoever writes to that device calls this too.
   */
  overtake(name: string, range: Range, through?: string): void {
    for (const leftover of this.leftovers) {
      const { names, owned, isOvertaken } = leftover.label;
      if (!owned || isOvertaken || owned.some((part) => part.name === through)) continue;
      if (names.includes(name) || owned.some((part) => part.name === name && overlaps(part, range)))
        leftover.overtake();
    }
  }

  /** Call before a device is renamed. What was left for its ranges is then overtaken under either name. */
  followRename(name: string, upcoming: string): void {
    for (const leftover of this.leftovers) {
      const { owned = [], isOvertaken } = leftover.label;
      const renamed = owned.flatMap((part) => (part.name === name ? { ...part, name: upcoming } : []));
      if (renamed.length > 0 && !isOvertaken) leftover.relabel({ owned: [...owned, ...renamed] });
    }
  }

  create(label: Label): Ring {
    const id = ++this.lastId;
    return new Ring(id, label, this.pool, (saved) => this.store.note(`ring-${id}`, saved && JSON.stringify(saved)));
  }

  /** Keeps the ring for whoever next has one of its names. */
  leave(ring: Ring): void {
    for (const slab of ring.slabs) this.pool.disown(slab);
    this.addLeftover(ring.id, ring.label, [...ring.slabs], false);
  }

  /** Oldest first. */
  leftFor(names: readonly string[], isAlsoWanted?: (leftover: Leftover) => boolean): Leftover[] {
    return [...this.leftovers].filter(
      (leftover) => leftover.label.names.some((name) => names.includes(name)) || isAlsoWanted?.(leftover),
    );
  }

  close(): void {
    this.pool.close();
  }

  private addLeftover(id: number, label: Label, slabs: Slab[], isInherited: boolean): void {
    const leftover: Leftover = {
      label,
      isInherited,
      patches: () => slabs.flatMap((slab) => [...slab.patches()]).sort((one, other) => one.order - other.order),
      overtake: () => leftover.relabel({ isOvertaken: true }),
      relabel: (change) => void this.store.note(`ring-${id}`, JSON.stringify(Object.assign(label, change))),
      remove: () => {
        if (!this.leftovers.delete(leftover)) return;
        this.store.note(`ring-${id}`, undefined);
        for (const { segment } of slabs) this.store.remove(segment);
      },
    };
    this.leftovers.add(leftover);
    if (slabs.every((slab) => slab.patches().next().done)) leftover.remove();
  }
}
