// A table that LVM made comes back only if LVM's metadata bears it out.
//
// - LVM precommits, loads, suspends, commits and resumes. So either table of a device may match either version.
// - A device is judged with all of its group that it stands on, and an origin with its snapshots.
// - What cannot be read decides nothing.
import {
  disagreement,
  type Group,
  isInternal,
  type LoadedTable,
  parseUuid,
  snapshotsOf,
} from '../../../core/formats/lvm/index.js';
import type { MappedDevice, Mapper } from '../../../core/mapper/index.js';
import { retriedLater } from '../../../core/runtime/dropped.js';
import { sleep } from '../../../core/runtime/environment.js';
import { Outdated } from '../../../core/runtime/errors.js';
import { withoutSecrets } from '../../../core/transports/index.js';
import {
  describeDevice,
  describeLower,
  lowersOf,
  NotYet,
  originsOf,
  type SavedDevice,
  type SavedLower,
  type SavedTable,
  type SavedTables,
  type SystemIds,
} from '../../state/index.js';
import { type GroupOnDisks, isRead, LvmDisks } from './lvm-disks.js';

/** How long a group waits for all its physical volumes, before those that are there speak for it. */
const GRACE_MS = 3000;
const GRACE_POLL_MS = 100;
/** The devices of a group come back in a burst, which one reading serves. */
const FRESH_MS = 200;
/** Deeper than any stack of LVM's. Only records that were edited can make a cycle. */
const MAX_DEPTH = 16;

/** LVM's metadata speaks against a table. */
export class Disowned extends Outdated {
  constructor(
    message: string,
    /** Set if LVM still has the volume, and can make its device anew. */
    readonly groupName: string | undefined,
    /** The device whose table it is. */
    readonly culprit: SavedDevice,
  ) {
    super(message);
  }
}

/** One group's saved devices, held against one reading of its disks. */
class Comparison {
  private readonly verdicts = new Map<SavedDevice, Disowned | undefined>();
  private outgoing: Set<string | undefined> | undefined;

  constructor(
    private readonly mapper: Mapper,
    private readonly id: string,
    /** By uuid. */
    private readonly waiting: Map<string, SavedDevice>,
    readonly disks: GroupOnDisks,
    private readonly mayLag: boolean,
    private readonly ownSystemId: string | undefined,
  ) {}

  /** Throws unless the device may come back. */
  require(saved: SavedDevice): void {
    if (this.disks.versions.length === 0) throw this.withoutMetadata(saved);
    const verdict = this.verdictOn(saved) ?? this.verdictAbove(saved) ?? this.healthAlertBelow(saved, saved);
    if (verdict) throw verdict;
  }

  requireInactive(saved: SavedDevice, inactive: SavedTable): void {
    const cause = this.objectionTo(saved, inactive);
    const healthAlert = cause ? this.disown(saved, cause) : this.healthAlertBelow(saved, inactive);
    if (healthAlert) throw healthAlert;
    if (this.disks.versions.length === 0) throw this.withoutMetadata(saved);
  }

  /** LVM has committed the change that its inactive table is for. */
  isOutgoing(saved: SavedDevice): boolean {
    const { inactive } = saved;
    return !!inactive && !!this.objectionTo(saved, saved) && !this.objectionTo(saved, inactive);
  }

  private isOfGroup({ uuid }: SavedLower): boolean {
    return parseUuid(uuid)?.group === this.id;
  }

  private recordOf(uuid: string | undefined): SavedDevice | undefined {
    const device = this.mapper.withUuid(uuid ?? '');
    return (device && describeDevice(device)) ?? this.waiting.get(uuid ?? '');
  }

  /** The id of the physical volume, unless the device is none of this group's. */
  private physicalId({ source }: SavedLower): string | undefined {
    const reading = this.disks.readings.get(source);
    if (!isRead(reading) || reading.isOrphan) return undefined;
    const { id, committed } = reading;
    return committed.length === 0 || committed.some((group) => group.id === this.id) ? id : undefined;
  }

  /** A disk that is away or is another one keeps back only what lies on it, so that an array can start without it. */
  private healthAlertBelow(saved: SavedDevice, table: SavedTable): Error | undefined {
    for (const lower of lowersOf(table).filter((some) => !this.isOfGroup(some))) {
      const reading = this.disks.readings.get(lower.source);
      if (reading instanceof Error) return reading;
      if (!this.disks.readings.has(lower.source)) return new NotYet("LVM's metadata has not been read yet");
      if (!this.isListed(lower)) return this.onForeignDisk(saved, lower);
    }
    return undefined;
  }

  private isListed(lower: SavedLower): boolean {
    const id = this.physicalId(lower);
    const { versions } = this.disks;
    if (versions.length === 0) return id !== undefined;
    return versions.some(({ physical }) => [...physical.values()].some((volume) => volume.id === id));
  }

  private onForeignDisk(saved: SavedDevice, { source }: SavedLower): Disowned {
    const cause = `its saved table is from LVM, but ${withoutSecrets(source)} is no longer a physical volume of that group`;
    return new Disowned(cause, this.groupNameFor(saved), saved);
  }

  private withoutMetadata(saved: SavedDevice): Error {
    const { readings } = this.disks;
    const own = this.healthAlertBelow(saved, saved);
    const unread = [...readings.values()].find((reading) => reading instanceof Error);
    if (own ?? unread) return (own ?? unread)!;
    const sources = [...readings.keys()];
    if (sources.length > 0 && !sources.some((source) => this.physicalId({ source })))
      return this.onForeignDisk(saved, { source: sources[0]! });
    return new NotYet(
      "its saved table is from LVM, and no device that is there has a whole copy of that group's metadata",
    );
  }

  private groupNameFor({ uuid }: SavedDevice): string | undefined {
    const [newest] = this.disks.versions;
    return newest?.byId.has(parseUuid(uuid)!.volume) ? newest.name : undefined;
  }

  private disown(saved: SavedDevice, cause: string): Disowned {
    const { name, seqno } = this.disks.versions[0]!;
    const message = `the saved table of ${saved.name} disagrees with LVM's metadata of ${name} (seqno ${seqno}), which ${cause}`;
    return new Disowned(message, this.groupNameFor(saved), saved);
  }

  private objectionTo(saved: SavedDevice, table: SavedTable): string | undefined {
    const systemId = this.disks.versions[0]?.systemId;
    if (systemId && this.ownSystemId && systemId !== this.ownSystemId)
      return `gives the group to the host with the system ID ${systemId}, not to ${this.ownSystemId}`;
    const idOf = (number: string): string | undefined => {
      const lower = table.devices[number];
      if (!lower) return undefined;
      if (!this.isOfGroup(lower)) return this.isListed(lower) ? this.physicalId(lower) : undefined;
      const { volume, layer } = parseUuid(lower.uuid)!;
      return layer.startsWith('missing_') ? undefined : volume;
    };
    const { name, uuid } = saved;
    const { lines, readOnly } = table;
    const isSuspended = !!saved.suspended || table !== saved;
    const loaded: LoadedTable = { name, uuid, readOnly, isSuspended, mayLag: this.mayLag, lines, idOf };
    const causes = this.disks.versions.map((group) => disagreement(group, loaded));
    return causes.includes(undefined) ? undefined : causes[0];
  }

  /** Whether it is on its way out, and a table that has yet to be replaced still needs it. */
  private isUnderOutgoing({ uuid }: SavedDevice): boolean {
    if (!this.outgoing) {
      const tops = [...this.waiting.values()].filter((saved) => this.isOutgoing(saved));
      this.outgoing = new Set(tops.map((top) => top.uuid));
      // A set that is being walked also visits what is added to it.
      for (const upper of this.outgoing)
        for (const lower of lowersOf(this.recordOf(upper))) if (this.isOfGroup(lower)) this.outgoing.add(lower.uuid);
    }
    return this.outgoing.has(uuid);
  }

  private verdictOn(saved: SavedDevice, depth = 0): Disowned | undefined {
    if (!this.verdicts.has(saved)) this.verdicts.set(saved, depth > MAX_DEPTH ? undefined : this.judge(saved, depth));
    return this.verdicts.get(saved);
  }

  /** LVM does not activate a volume while a part of it is active alone. So a part comes back only for a volume that does. */
  private verdictAbove(part: SavedDevice, depth = 0): Disowned | undefined {
    if (!isInternal(part) || depth > MAX_DEPTH) return undefined;
    const isAbove = (upper: SavedDevice): boolean =>
      [upper, upper.inactive].flatMap(lowersOf).some(({ uuid }) => uuid === part.uuid);
    const verdicts = [...this.waiting.values()]
      .filter(isAbove)
      .map((upper) => this.verdictOn(upper) ?? this.verdictAbove(upper, depth + 1));
    return verdicts.includes(undefined) ? undefined : verdicts[0];
  }

  private judge(saved: SavedDevice, depth: number): Disowned | undefined {
    const cause = this.objectionTo(saved, saved);
    if (cause && !this.isOutgoing(saved) && !this.isUnderOutgoing(saved)) return this.disown(saved, cause);
    const needed = lowersOf(saved).flatMap((lower) => (this.isOfGroup(lower) && this.recordOf(lower.uuid)) || []);
    if (originsOf(saved, ['snapshot-origin', 'snapshot-merge']).length > 0) {
      const uuidsIn = (group: Group): string[] =>
        snapshotsOf(group, parseUuid(saved.uuid)!.volume).map(({ id }) => `LVM-${this.id}${id}`);
      const all = this.disks.versions.map(uuidsIn).find((uuids) => uuids.every((uuid) => this.recordOf(uuid)));
      if (!all && !saved.suspended) return this.disown(saved, 'has a snapshot of it that would miss its writes');
      needed.push(...(all ?? []).map((uuid) => this.recordOf(uuid)!));
    }
    for (const other of needed) {
      const verdict = this.verdictOn(other, depth + 1);
      if (verdict) return new Disowned(verdict.message, this.groupNameFor(saved), verdict.culprit);
    }
    return undefined;
  }
}

export class LvmCheck {
  private readonly disks: LvmDisks;
  private readonly comparisons = new Map<string, Promise<Comparison>>();
  private readonly incompleteSince = new Map<string, number>();
  private readonly withFailedPool = new Set<string>();
  private readonly refusals = new WeakMap<SavedDevice, Disowned>();
  private readonly seen = new WeakSet<MappedDevice>();

  constructor(
    private readonly mapper: Mapper,
    private readonly tables: SavedTables,
    private readonly systemIds: SystemIds,
  ) {
    this.disks = new LvmDisks(mapper);
  }

  /** Another host may have been at the disks. */
  forgetReadings(): void {
    this.comparisons.clear();
    this.incompleteSince.clear();
  }

  /** A group with a device that is new since the last call is this host's. */
  learnSystemIds(): void {
    const lowersByGroup = new Map<string, SavedLower[]>();
    for (const device of this.mapper.devices()) {
      if (!device.live || this.seen.has(device)) continue;
      this.seen.add(device);
      const id = parseUuid(device.uuid)?.group;
      if (id === undefined) continue;
      if (!lowersByGroup.has(id)) lowersByGroup.set(id, []);
      const lowers = [...device.live.dependencies.values()].map(describeLower);
      lowersByGroup.get(id)!.push(...lowers.filter((lower) => lower && parseUuid(lower.uuid)?.group !== id));
    }
    for (const [id, lowers] of lowersByGroup) this.learnSystemId(id, lowers).catch(retriedLater);
  }

  /** A pool that does not open may have grown into metadata that the saved tables lack. */
  notePoolFailure({ uuid }: SavedDevice): void {
    const id = parseUuid(uuid)!.group;
    this.withFailedPool.add(id);
    this.comparisons.delete(id);
  }

  /** Rejects unless it may come back. If its live table is about to be replaced, that must serve nobody. */
  async require(saved: SavedDevice): Promise<{ isOutgoing: boolean }> {
    const id = parseUuid(saved.uuid)?.group;
    if (id === undefined || isEmpty(saved)) return { isOutgoing: false };
    const refusal = this.refusals.get(saved);
    // LVM is making the stack anew from the bottom, and would stumble over a device that appears meanwhile.
    if (refusal && this.tables.isReplaced(refusal.culprit)) throw refusal;
    const comparison = await this.compare(id);
    try {
      comparison.require(saved);
    } catch (error) {
      if (error instanceof Disowned) this.refusals.set(saved, error);
      throw error;
    }
    return { isOutgoing: comparison.isOutgoing(saved) };
  }

  async requireInactive(saved: SavedDevice, inactive: SavedTable): Promise<void> {
    const id = parseUuid(saved.uuid)?.group;
    if (id !== undefined && !isEmpty(inactive)) (await this.compare(id)).requireInactive(saved, inactive);
  }

  private async learnSystemId(id: string, lowers: SavedLower[]): Promise<void> {
    const [newest] = (await this.disks.read(id, lowers)).versions;
    if (newest?.systemId) await this.systemIds.learn(id, newest.systemId);
  }

  private compare(id: string): Promise<Comparison> {
    const { comparisons } = this;
    const shared = comparisons.get(id);
    if (shared) return shared;
    const comparison = this.read(id);
    comparisons.set(id, comparison);
    const expire = (): void => void (comparisons.get(id) === comparison && comparisons.delete(id));
    void comparison.then(({ disks }) => {
      const isWhole = disks.isComplete && [...disks.readings.values()].every(isRead);
      return isWhole ? void this.mapper.environment.clock.after(FRESH_MS, expire) : expire();
    }, expire);
    return comparison;
  }

  private async read(id: string): Promise<Comparison> {
    const { mapper, tables, incompleteSince } = this;
    const { clock } = mapper.environment;
    const isOfGroup = (some: { uuid?: string | undefined } | undefined): boolean => parseUuid(some?.uuid)?.group === id;
    for (; ; await sleep(clock, GRACE_POLL_MS)) {
      const slots = [...tables.pending].filter((slot) => isOfGroup(slot.waiting ?? slot.device));
      const running = mapper.devices().filter(isOfGroup);
      const lowers = [
        ...slots.flatMap(({ waiting, waitingInactive }) =>
          [waiting, waiting?.inactive, waitingInactive].flatMap(lowersOf),
        ),
        ...running.flatMap(({ live }) => [...(live?.dependencies.values() ?? [])].map(describeLower)),
      ];
      const disks = await this.disks.read(
        id,
        lowers.filter((lower) => lower && !isOfGroup(lower)),
      );
      const lacksSome = disks.versions.length > 0 && !disks.isComplete;
      if (!lacksSome) incompleteSince.delete(id);
      else if (!incompleteSince.has(id)) incompleteSince.set(id, clock.now());
      if (lacksSome && clock.now() - incompleteSince.get(id)! < GRACE_MS && !mapper.contract.isStopping) continue;
      const waiting = new Map(slots.flatMap(({ waiting: saved }) => (saved ? [[saved.uuid, saved] as const] : [])));
      return new Comparison(mapper, id, waiting, disks, !this.withFailedPool.has(id), this.systemIds.of(id));
    }
  }
}

/** Such a table reaches no disk. */
function isEmpty(table: SavedTable): boolean {
  return Object.keys(table.devices).length === 0;
}
