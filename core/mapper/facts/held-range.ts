import type { Facts, Found, RangeFacts } from '../../block/facts.js';
import { EVERYTHING, type Range } from '../../block/overlay.js';
import { NotOurs, OlderCopy, Outdated } from '../../runtime/errors.js';
import { type FailStop, invariant } from '../../runtime/invariant.js';
import { withoutSecrets } from '../../transports/index.js';
import type { Entry } from '../tables/device-registry.js';
import type { Stacked } from '../tables/stacked.js';
import { meet, nameOfEntry, rangesOn, rangesUnder } from './places.js';
import { accepted, type FactRecord, type FactStore, type Holder, type Whereabouts } from './store.js';

interface Use extends Range {
  readonly writes: boolean;
  /** Undefined while a member is away. */
  entry(): Entry | undefined;
  /** What it was called when it was there. */
  readonly formerName: string | undefined;
}

/** Set for a line that was live before a restart. */
export interface Restored {
  /** Whose data it had open, if its record says so. */
  readonly id?: string | undefined;
  readonly isAccepted?: boolean | undefined;
  /** Its record was put in the state folder by another program, so it may be older than the disks. */
  readonly isCopy?: boolean | undefined;
}

/** The ranges that one line owns. */
export class LineFacts {
  readonly ranges: HeldRange[] = [];

  constructor(
    readonly store: FactStore,
    readonly device: Stacked,
    readonly restored: Restored | undefined,
    /** A device that has stopped changes no fact. */
    readonly failStop: FailStop,
  ) {}

  add(use: Use): HeldRange {
    this.ranges.push(new HeldRange(this, use));
    return this.ranges.at(-1)!;
  }

  /** Call when its table is about to go live. */
  hold(): void {
    const known = this.ranges.map((range) => range.known);
    // With no header to ask, it would copy from one disk to another on the word of the state folder alone.
    const wouldCopy =
      known.every(({ generation, isAccepted }) => generation === undefined && !isAccepted) &&
      known.some(({ isStale, isDirty, isBlank }) => isStale || isDirty || isBlank);
    if (this.restored?.isCopy && wouldCopy)
      throw new Outdated('the state folder was copied or restored, and nothing on the disks says which is the newest');
    for (const range of this.ranges) range.hold();
  }

  release(): void {
    for (const range of this.ranges) range.release();
  }
}

class HeldRange implements RangeFacts, Holder {
  onBlank: (() => Promise<void>) | undefined;
  private record: FactRecord | undefined;
  private wasUnbroken = false;
  private hasNotedId = false;

  constructor(
    private readonly line: LineFacts,
    private readonly use: Use,
  ) {}

  get writes(): boolean {
    return this.use.writes;
  }

  get device(): Stacked {
    return this.line.device;
  }

  get known(): Facts {
    if (this.record) return this.record.facts;
    const { restored } = this.line;
    // A line that was live had data there, even if its facts are gone.
    const facts = this.found?.facts ?? (restored ? { id: restored.id ?? '' } : {});
    return restored?.isAccepted ? accepted(facts) : facts;
  }

  get isUnbroken(): boolean {
    if (this.record) return this.wasUnbroken;
    const { found } = this;
    return !!found && (this.line.restored !== undefined || found.holders.size > 0);
  }

  get isMapped(): boolean {
    const { device } = this;
    return !!device.live && meet(this.whereabouts().ranges, rangesUnder(device, EVERYTHING, device.live));
  }

  whereabouts(): Whereabouts {
    const { start, end, formerName } = this.use;
    const entry = this.use.entry();
    if (!entry) return { via: formerName === undefined ? undefined : [formerName, start], anchors: [], ranges: [] };
    return {
      via: [nameOfEntry(entry), start],
      anchors: rangesOn(entry, { start, end: start + 1 }).map((range) => [range.disk, range.start]),
      ranges: rangesOn(entry, { start, end }),
    };
  }

  hold(): void {
    const { found, isUnbroken, known } = this;
    this.wasUnbroken = isUnbroken;
    this.record = this.line.store.hold(this, found, known);
  }

  release(): void {
    if (this.record) this.line.store.release(this, this.record);
  }

  require(found: Found | undefined): void {
    const { id, generation, isAccepted } = this.known;
    if (id === undefined || isAccepted) return;
    if (found?.id && found.id === id) return this.requireGeneration(found, generation);
    if (!this.line.restored && !this.hasNotedId) return;
    if (!found) throw new NotOurs(`it held ${id ? `the ${id}` : 'metadata'}, and now holds none`);
    if (id && found.id && found.replaces !== id) throw new NotOurs(`it held the ${id}, and now holds the ${found.id}`);
  }

  refuse(problem: string): Error {
    const { store, restored, device } = this.line;
    if (this.found) store.noteRefusal(device.name, this.found);
    if (restored) return new NotOurs(problem);
    return new NotOurs(`${problem}; name the right devices, or take these with "dmstack accept ${device.name}"`);
  }

  note(change: Facts): Promise<void> {
    const { store, failStop } = this.line;
    if (failStop.error) return Promise.reject(failStop.error);
    const { record } = this;
    invariant(record, 'a fact was to be noted about a range that its line does not hold', this.line);
    if (change.id === undefined) return store.change([record], (facts) => ({ ...facts, ...change }));
    const isNew = change.id !== record.facts.id;
    const partner = this.line.ranges.find(
      (other) => other !== this && other.hasNotedId && other.known.id === change.id,
    );
    const formerPartner = this.line.ranges.find((other) => other.record?.group && other.known.id === change.id);
    record.group = (partner ?? formerPartner)?.record!.group ?? store.newGroup();
    this.hasNotedId = true;
    return store.change([record], (facts) => ({
      ...(isNew ? { era: facts.era } : facts),
      isAccepted: undefined,
      ...change,
    }));
  }

  noteSoon(change: Facts): void {
    const { record } = this;
    if (record && !this.line.failStop.error) this.line.store.changeSoon(record, { ...record.facts, ...change });
  }

  reach(generation: number): void {
    if (generation > (this.record?.facts.generation ?? -1)) this.noteSoon({ generation });
  }

  outdateAbsent(): Promise<void> {
    const { store, failStop } = this.line;
    if (failStop.error) return Promise.reject(failStop.error);
    const { group } = this.record!;
    return store.change(group ? store.absentFrom(group) : [], (facts) => ({ ...facts, isStale: true }));
  }

  private get found(): FactRecord | undefined {
    return this.record ?? this.line.store.find(this, this.line.restored !== undefined);
  }

  private requireGeneration({ id, generation }: Found, reached: number | undefined): void {
    const { store, restored, device } = this.line;
    if (generation === undefined || reached === undefined) return;
    const counts = `it is at generation ${generation}, and the state folder has ${reached}`;
    if (generation > reached && restored?.isCopy && !this.hasNotedId)
      throw new Outdated(`the state folder was copied or restored, and is older than the ${id}: ${counts}`);
    if (generation >= reached) return;
    store.noteRefusal(device.name, this.found!);
    const fix = restored ? '' : `; ${OlderCopy.advice(device.name)}`;
    const source = withoutSecrets(this.use.entry()?.source() ?? 'its disk');
    throw new OlderCopy(`${source} holds an older copy of the ${id}: ${counts}${fix}`);
  }
}
