import type { Facts } from '../../block/facts.js';
import { EVERYTHING, type Range } from '../../block/overlay.js';
import { coalesced } from '../../runtime/async.js';
import { savedLater } from '../../runtime/dropped.js';
import type { Clock, Timer } from '../../runtime/environment.js';
import { invariant } from '../../runtime/invariant.js';
import type { DeviceRegistry } from '../tables/device-registry.js';
import { type DiskRange, meet } from './places.js';

/** Of ranges that no table holds. Those that were let go first are forgotten first. */
const MAX_UNHELD = 4096;
const MAX_RANGES = 256;
const SAVE_EVERY_MS = 500;
const WARNINGS = ['isStale', 'isDirty', 'isBlank'] as const;

/** A device, and a byte of it. */
export type Anchor = readonly [disk: string, offset: number];

export interface Whereabouts {
  /** As its last table named it. That finds it while its disk is away. */
  via: Anchor | undefined;
  /** Its first byte, on each name of its disk. */
  anchors: readonly Anchor[];
  ranges: readonly DiskRange[];
}

export interface SavedFacts extends Whereabouts {
  facts: Facts;
  /** Equal for the ranges that one line has given one id. Copies of them on other disks have the id, and not this. */
  group: number;
}

/** A line's use of a range. */
export interface Holder {
  readonly writes: boolean;
  readonly device: object;
  readonly onBlank: (() => Promise<void>) | undefined;
  whereabouts(): Whereabouts;
}

export interface FactRecord extends SavedFacts {
  readonly holders: Set<Holder>;
  /** What the file may hold for it. */
  versions: Facts[];
}

/** Something that clients write to. */
export interface Written {
  rangesOf(range: Range): DiskRange[];
}

export function accepted(facts: Facts): Facts {
  return { ...facts, generation: undefined, isAccepted: true };
}

function isWiped({ id, era }: Facts): boolean {
  return id === undefined && era !== undefined;
}

function isSameAnchor(one: Anchor | undefined, other: Anchor | undefined): boolean {
  return !!one && one[0] === other?.[0] && one[1] === other[1];
}

function sharedAnchors(one: Whereabouts, other: Whereabouts): number {
  return one.anchors.filter((anchor) => other.anchors.some((same) => isSameAnchor(anchor, same))).length;
}

/**
 * All that is remembered about ranges of disks.
 *
 * - A record follows the line that holds it, when the devices below are moved or renamed.
 * - One that no line holds stays with its disk, until a client or another owner writes there.
 * - All records are saved as one, so a restart finds them as they were at one moment.
 */
export class FactStore {
  /** One call at a time. It makes them durable. */
  write: (records: SavedFacts[]) => Promise<void> = async () => {};
  /** In the order in which they were let go. */
  private readonly records = new Set<FactRecord>();
  private readonly unheld = new Set<FactRecord>();
  /** By the name of a device that could not be made, the records that stood in its way. */
  private readonly refusals = new Map<string, Set<FactRecord>>();
  private near = { version: -1, byTarget: new WeakMap<Written, FactRecord[]>() };
  private lastGroup = 0;
  private isUnsaved = false;
  private pause: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly registry: Pick<DeviceRegistry, 'changes'>,
  ) {}

  get hasUnheld(): boolean {
    return this.unheld.size > 0;
  }

  load(saved: readonly SavedFacts[]): void {
    for (const { via, anchors, ranges, facts, group } of saved) {
      this.letGo({ via, anchors, ranges, facts, group, holders: new Set(), versions: [facts] });
      this.lastGroup = Math.max(this.lastGroup, group);
    }
  }

  newGroup(): number {
    return ++this.lastGroup;
  }

  /** With `isRestored`, the devices below are known to be those of before, wherever they lie now. */
  find(holder: Holder, isRestored: boolean): FactRecord | undefined {
    const place = holder.whereabouts();
    let best: { record: FactRecord; score: number } | undefined;
    for (const record of this.records) {
      const isSameWay = isSameAnchor(record.via, place.via);
      // While LVM moves a range, its mirror lies on the same disk as the line that stands on that mirror.
      if (!isSameWay && [...record.holders].some(({ device }) => device !== holder.device)) continue;
      const shared = sharedAnchors(record, place);
      const trustsWay = isRestored || place.anchors.length === 0 || record.holders.size > 0;
      const score = shared + (!isSameWay ? 0 : trustsWay ? MAX_RANGES : Math.min(shared, 1 / 2));
      if (score > (best?.score ?? 0)) best = { record, score };
    }
    return best?.record;
  }

  /** The id of the data that lies at that byte of the disk, if that has a count of its own. */
  countedAt(disk: string, offset: number): string | undefined {
    const isThere = (range: DiskRange): boolean => range.disk === disk && range.start <= offset && offset < range.end;
    return [...this.records].findLast(({ facts, ranges }) => facts.generation !== undefined && ranges.some(isThere))
      ?.facts.id;
  }

  /** The facts of the range that a table last named in that way. */
  named(via: Anchor): Facts | undefined {
    return [...this.records].findLast((record) => isSameAnchor(record.via, via))?.facts;
  }

  hold(holder: Holder, found: FactRecord | undefined, facts: Facts): FactRecord {
    const empty = { via: undefined, anchors: [], ranges: [], group: 0 };
    const record = found ?? { ...empty, facts, holders: new Set(), versions: [{}] };
    record.holders.add(holder);
    this.set(record, facts);
    this.records.add(record);
    this.unheld.delete(record);
    this.move(record, holder.whereabouts(), false);
    this.near.version = -1;
    return record;
  }

  release(holder: Holder, record: FactRecord): void {
    record.holders.delete(holder);
    if (record.holders.size === 0) this.letGo(record);
  }

  /** Call when a table has gone live, or a member that was away is back. It never rejects. */
  async review(): Promise<void> {
    const written: DiskRange[] = [];
    for (const record of [...this.records]) {
      const holder = [...record.holders].at(-1);
      if (holder) this.move(record, holder.whereabouts(), true);
      if (holder?.writes) written.push(...record.ranges);
    }
    const disks = new Set(written.map(({ disk }) => disk));
    for (const record of this.unheld)
      if (record.ranges.some(({ disk }) => disks.has(disk)) && meet(record.ranges, written)) this.wipe(record);
    await this.flush();
  }

  /** For a mapped device. Call `flush` next. */
  rename(from: string, to: string): void {
    const renamed = ([disk, offset]: Anchor): Anchor => [disk === from ? to : disk, offset];
    for (const record of this.records) {
      const via = record.via && renamed(record.via);
      const ranges = record.ranges.map((range) => (range.disk === from ? { ...range, disk: to } : range));
      this.move(record, { via, anchors: record.anchors.map(renamed), ranges }, false);
    }
  }

  /** Call before a client's write. */
  overtake(target: Written, range: Range): void {
    const { changes } = this.registry;
    if (this.near.version !== changes) this.near = { version: changes, byTarget: new WeakMap() };
    let near = this.near.byTarget.get(target);
    if (!near) {
      const all = target.rangesOf(EVERYTHING);
      near = [...this.unheld].filter(({ ranges, facts }) => !isWiped(facts) && meet(ranges, all));
      this.near.byTarget.set(target, near);
    }
    if (near.length === 0) return;
    const written = target.rangesOf(range);
    for (const record of near) if (meet(record.ranges, written)) this.wipe(record);
    if (this.isUnsaved) this.saveSoon();
  }

  /** It rejects only if a restart might miss a warning that one of them now has. */
  async change(records: readonly FactRecord[], changed: (facts: Facts) => Facts): Promise<void> {
    let isChanged = false;
    for (const record of records) isChanged = this.set(record, changed(record.facts)) || isChanged;
    const isSafe = ({ facts, versions }: FactRecord): boolean =>
      WARNINGS.every((flag) => !facts[flag] || versions.every((saved) => saved[flag] && saved.id === facts.id));
    if (isChanged || !records.every(isSafe))
      await this.save().catch((error: Error) => records.every(isSafe) || Promise.reject(error));
  }

  changeSoon(record: FactRecord, facts: Facts): void {
    if (this.set(record, facts)) this.saveSoon();
  }

  /** Whether these ranges meet a member of that device's array which lacks writes. */
  hasStaleMember(device: object, ranges: () => DiskRange[]): boolean {
    const isStale = ({ facts, holders }: FactRecord): boolean =>
      !!facts.place && !!(facts.isStale || facts.isBlank) && [...holders].some((holder) => holder.device === device);
    const stale = [...this.records].filter(isStale).flatMap((record) => record.ranges);
    return stale.length > 0 && meet(stale, ranges());
  }

  absentFrom(group: number): FactRecord[] {
    return [...this.unheld].filter((record) => record.group === group);
  }

  /** For the error that sends an operator to `dmstack accept`, with the name of a device that does not exist. */
  noteRefusal(name: string, record: FactRecord): void {
    const [oldest] = this.refusals.keys();
    if (this.refusals.size >= MAX_UNHELD) this.refusals.delete(oldest!);
    this.refusals.set(name, (this.refusals.get(name) ?? new Set()).add(record));
  }

  /** Call once a device of that name runs. */
  forgetRefusal(name: string): void {
    this.refusals.delete(name);
  }

  hasRefused(name: string): boolean {
    return this.refusals.has(name);
  }

  /** Whatever lies now on the ranges that kept that device out is right. */
  async accept(name: string): Promise<void> {
    for (const record of this.refusals.get(name) ?? []) this.set(record, accepted(record.facts));
    await this.flush();
    this.refusals.delete(name);
  }

  /** The disks or devices with these names may now be other ones. Each line that holds a range there is told. */
  async blank(names: ReadonlySet<string>): Promise<void> {
    const isMeant = ({ via, ranges }: FactRecord): boolean =>
      (!!via && names.has(via[0])) || ranges.some(({ disk }) => names.has(disk));
    const records = [...this.records].filter(isMeant);
    await this.change(records, (facts) => ({ ...facts, isBlank: true }));
    for (const { holders } of records) for (const holder of [...holders]) await holder.onBlank?.();
  }

  /** Saves what has changed. It never rejects. */
  async flush(): Promise<void> {
    if (this.isUnsaved) await this.save().catch(savedLater);
  }

  async close(): Promise<void> {
    this.pause?.cancel();
    await this.flush();
  }

  private set(record: FactRecord, facts: Facts): boolean {
    const keys = Object.keys({ ...record.facts, ...facts }) as (keyof Facts)[];
    const valueIn = (some: Facts, key: keyof Facts): unknown => (some[key] === false ? undefined : some[key]);
    if (keys.every((key) => valueIn(facts, key) === valueIn(record.facts, key))) return false;
    record.facts = facts;
    return (this.isUnsaved = true);
  }

  /** With `leavesCopy`, a disk that the range has left is known as stale from now on. */
  private move(record: FactRecord, place: Whereabouts, leavesCopy: boolean): void {
    const { anchors, ranges } = place.anchors.length > 0 ? place : record;
    const next = { via: place.via, anchors, ranges: ranges.slice(0, MAX_RANGES) };
    if (JSON.stringify(next) === JSON.stringify({ via: record.via, anchors: record.anchors, ranges: record.ranges }))
      return;
    if (leavesCopy && record.anchors.length > 0 && record.facts.id && sharedAnchors(record, next) === 0) {
      const facts = { ...record.facts, isStale: true };
      this.letGo({ ...record, via: undefined, facts, holders: new Set(), versions: [{}] });
    }
    Object.assign(record, next);
    this.isUnsaved = true;
  }

  private letGo(record: FactRecord): void {
    this.records.delete(record);
    this.records.add(record);
    this.unheld.add(record);
    this.near.version = -1;
    const [oldest] = this.unheld;
    if (this.unheld.size > MAX_UNHELD) this.forget(oldest!);
  }

  /** Another writer has been there. */
  private wipe(record: FactRecord): void {
    const { era } = record.facts;
    if (era === undefined) this.forget(record);
    else if (this.set(record, { era })) this.near.version = -1;
  }

  private forget(record: FactRecord): void {
    invariant(record.holders.size === 0, 'the facts of a range that a line holds were to be forgotten');
    this.records.delete(record);
    this.unheld.delete(record);
    this.near.version = -1;
    this.isUnsaved = true;
  }

  /** At once, unless it has just done so. */
  private saveSoon(): void {
    if (this.pause) return;
    void this.flush();
    this.pause = this.clock.after(SAVE_EVERY_MS, () => {
      this.pause = undefined;
      if (this.isUnsaved) this.saveSoon();
    });
    this.pause.unref?.();
  }

  private readonly save = coalesced(async () => {
    // Changes that are made in one turn go together.
    await Promise.resolve();
    const records = [...this.records];
    const saved = records.map(({ via, anchors, ranges, facts, group }) => ({ via, anchors, ranges, facts, group }));
    for (const record of records) record.versions = mayHold(record);
    this.isUnsaved = false;
    await this.write(saved);
    for (const [i, record] of records.entries()) record.versions = [saved[i]!.facts];
  });
}

/** Only their ids and warnings matter, so there are few, however long the file cannot be written. */
function mayHold({ versions, facts }: FactRecord): Facts[] {
  const keyOf = (version: Facts): string => [version.id, ...WARNINGS.map((flag) => !!version[flag])].join();
  return [...new Map([...versions, facts].map((version) => [keyOf(version), version])).values()];
}
