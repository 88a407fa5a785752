import { isInternal, parseUuid } from '../../../core/formats/lvm/index.js';
import { lastingName, type MappedDevice, type Mapper, type Span, type StandIn } from '../../../core/mapper/index.js';
import { allFinished } from '../../../core/runtime/async.js';
import { savedLater } from '../../../core/runtime/dropped.js';
import { settlesWithin, sleep } from '../../../core/runtime/environment.js';
import { isTransient, LeaseHeld, NotOurs, OlderCopy, Outdated, StackError } from '../../../core/runtime/errors.js';
import type { HealthAlert } from '../../../core/target-api/target.js';
import {
  awayLowers,
  describeDevice,
  isBare,
  lowersOf,
  MAPPED_PREFIX,
  mappedLower,
  openLower,
  type SavedLower,
  presentName,
  requestFor,
  type SavedDevice,
  type SavedTables,
  type Slot,
  type SystemIds,
} from '../../state/index.js';
import { Disowned, LvmCheck } from './lvm-check.js';
import { RetryLoop } from './retry-loop.js';

/** How long an array waits for all its members, before it starts with those that are there. */
const MEMBER_GRACE_MS = 3000;
/** Past that, how long it waits after a member has come. Members that wait for their leases all come late, and together. */
const STRAGGLER_MS = 1000;
/** An array that lacked a member before a restart has no grace, and waits only so long. Its clients are waiting too. */
const DEGRADED_STRAGGLER_MS = 500;
const POLL_MS = 20;

/** It serves nothing until a resume makes its inactive table live. */
function withoutLiveTable(saved: SavedDevice): SavedDevice {
  const { start, length } = saved.inactive!.lines.at(-1)!;
  const lines = [{ start: 0, length: start + length, type: 'error', parameters: '' }];
  return { ...saved, suspended: true, lines, devices: {}, settings: undefined };
}

function adviceOn({ waiting }: Slot, { groupName }: Disowned, giveUp: string): string {
  if (waiting && isInternal(waiting)) return 'settle the volume that it is a part of, and it goes by itself';
  return waiting && groupName
    ? `have LVM make it anew with "dmstack exec vgchange -ay ${groupName}", or ${giveUp}`
    : giveUp;
}

/** Brings back the devices that users made, each as soon as what it stands on is there. */
export class Restorer {
  private readonly retryLoops = new Map<Slot, RetryLoop>();
  /** They fetch the members that arrays started without. */
  private readonly fetchers = new Set<RetryLoop>();
  private readonly restored = new WeakSet<MappedDevice>();
  /** For each array that waits: how many of its mapped devices are there, and since when. */
  private readonly arrivals = new WeakMap<SavedDevice, { count: number; at: number }>();
  private readonly lvm: LvmCheck;
  private startedAt = 0;

  constructor(
    private readonly mapper: Mapper,
    private readonly tables: SavedTables,
    systemIds: SystemIds,
    /** By name, until they are back. */
    private readonly degraded: Set<string>,
  ) {
    this.lvm = new LvmCheck(mapper, tables, systemIds);
    mapper.contract.claims.awaited = () =>
      [...tables.pending].flatMap(({ waiting }) =>
        waiting ? { name: waiting.name, spans: this.ownedBy(waiting) } : [],
      );
  }

  all(): RetryLoop[] {
    return [...this.retryLoops.values(), ...this.fetchers];
  }

  /** Also for devices that have been evicted since. */
  start(): void {
    this.startedAt = this.mapper.environment.clock.now();
    this.lvm.forgetReadings();
    for (const slot of this.tables.pending) {
      if (this.retryLoops.has(slot)) continue;
      const obstacle = (): string | undefined =>
        lowersOf(slot.waiting ?? slot.waitingInactive)
          .map((lower) => openLower(this.mapper, lower)?.device.obstacle)
          .find(Boolean);
      this.retryLoops.set(slot, new RetryLoop(this.mapper.environment.clock, () => this.attempt(slot), obstacle));
    }
    this.kick();
  }

  kick(): void {
    for (const retryLoop of this.all()) retryLoop.kick();
  }

  healthAlertOf(slot: Slot): HealthAlert {
    const { name } = (slot.waiting ?? slot.device)!;
    const giveUp = `give it up with "dmstack dmsetup ${slot.waiting ? 'remove' : 'clear'} ${name}"`;
    const { lostBecause } = (slot.waiting ?? slot.waitingInactive)!;
    const healthAlert = lostBecause
      ? { state: 'lost', cause: lostBecause, next: `${slot.waiting ? 'create' : 'load'} it again, or ${giveUp}` }
      : (this.retryLoops.get(slot)?.healthAlert(name, giveUp) ?? {
          state: 'waiting',
          cause: 'it is being closed',
          next: 'wait',
        });
    const problem = this.retryLoops.get(slot)?.problem;
    if (problem instanceof Disowned && healthAlert.state === 'outdated')
      healthAlert.next = adviceOn(slot, problem, giveUp);
    const isArray = slot.waiting?.lines.some(({ type }) => this.mapper.targetTypes.get(type)?.isRedundant);
    if (isArray && healthAlert.state === 'outdated' && !(problem instanceof Disowned))
      healthAlert.next += '; a mirror without metadata copies its first leg to the others, so name the newest first';
    // After an accept, an array above would rebuild what may be its newest member.
    if (slot.waiting?.isCopy && healthAlert.state === 'refused' && !(problem instanceof OlderCopy))
      healthAlert.next = `put the right disk back; or, if this one is newer than the state folder, ${giveUp} and make it anew`;
    return slot.waiting
      ? healthAlert
      : { ...healthAlert, cause: `its inactive table is not back: ${healthAlert.cause}` };
  }

  /** Set for a device that lacks writes which only a device that is not back could give, such as a cache. */
  whyIncomplete(device: MappedDevice): string | undefined {
    const { mapper } = this;
    const isBehind = (lower: SavedLower): boolean =>
      mappedLower(mapper, lower) === device &&
      !!lower.owned?.some(([start]) => {
        const facts = mapper.contract.facts.named([lastingName(lower), start]);
        return !facts || facts.isStale;
      });
    const owner = [...this.tables.pending].find(({ waiting }) => lowersOf(waiting).some(isBehind))?.waiting;
    return owner && `it may lack writes that the ${owner.lines[0]!.type} ${owner.name} holds, which is not back`;
  }

  report(): void {
    for (const [slot, retryLoop] of this.retryLoops) {
      if (!this.tables.pending.has(slot) || !retryLoop.news()) continue;
      const { cause, next } = this.healthAlertOf(slot);
      this.mapper.environment.log.warn(`${(slot.waiting ?? slot.device)!.name}: not restored: ${cause}; ${next}`);
    }
  }

  learnSystemIds(): void {
    this.lvm.learnSystemIds();
  }

  private ownedBy(saved: SavedDevice): Span[] {
    return lowersOf(saved).flatMap((lower) => {
      const entry = lower.owned && openLower(this.mapper, lower);
      return entry ? lower.owned!.map(([start, end]) => ({ entry, start, end })) : [];
    });
  }

  private async attempt(slot: Slot): Promise<void> {
    const { mapper, tables } = this;
    if (slot.waiting) await this.bringUp(slot, slot.waiting);
    const { device, waitingInactive } = slot;
    if (waitingInactive?.lostBecause) throw new StackError('ENODATA', waitingInactive.lostBecause);
    if (waitingInactive) {
      await this.lvm.requireInactive(describeDevice(device!)!, waitingInactive);
      await mapper.load(device!, requestFor(mapper, waitingInactive), () => slot.waitingInactive !== undefined);
    }
    if (device) await tables.save(device).catch(savedLater);
    void this.retryLoops.get(slot)!.stop();
    this.retryLoops.delete(slot);
  }

  private async bringUp(slot: Slot, saved: SavedDevice): Promise<void> {
    // A merge has taken this snapshot's store, and LVM was about to resume it with its next table.
    if (saved.lostBecause && saved.suspended && saved.inactive?.lines.length && parseUuid(saved.uuid))
      return this.bringUpAs(slot, saved, withoutLiveTable(saved));
    if (saved.lostBecause) throw new StackError('ENODATA', saved.lostBecause);
    if (isBare(saved)) return this.bringUpBare(slot, saved);
    if (saved.lines.some(({ type }) => this.mapper.targetTypes.get(type)?.isRedundant))
      await this.awaitStragglers(slot, saved);
    const isOutgoing = !!parseUuid(saved.uuid) && (await this.askLvm(slot, saved));
    this.tables.requireSnapshotsFirst(saved);
    // An array would take a part that LVM has emptied for a member that has failed.
    const isEmptied = (lower: SavedLower): boolean =>
      !!mappedLower(this.mapper, lower)?.live?.segments.every(({ type }) => type === 'error');
    const isReplaceable = isOutgoing && !saved.inactive!.lostBecause;
    if (isReplaceable && lowersOf(saved).some(isEmptied)) return this.bringUpAs(slot, saved, withoutLiveTable(saved));
    try {
      await this.bringUpAs(slot, saved, { ...saved, suspended: saved.suspended ?? (isOutgoing || undefined) });
    } catch (error) {
      const mayPass = isTransient(error) || error instanceof NotOurs || error instanceof LeaseHeld;
      if (!mayPass && parseUuid(saved.uuid) && saved.lines[0]?.type === 'thin-pool') {
        this.lvm.notePoolFailure(saved);
        await this.askLvm(slot, saved);
      }
      if (mayPass || !isReplaceable) throw error;
      // LVM resumes from the bottom up, so what the old table stood on may be gone. It will never serve again.
      await this.bringUpAs(slot, saved, withoutLiveTable(saved));
    }
  }

  /** A member that is left out for being a moment late could no longer stand in for damage on the others. */
  private async awaitStragglers(slot: Slot, saved: SavedDevice): Promise<void> {
    const { mapper, arrivals } = this;
    const { clock } = mapper.environment;
    const members = lowersOf(saved).filter(({ source }) => source.startsWith(MAPPED_PREFIX));
    for (; slot.waiting === saved; await sleep(clock, POLL_MS)) {
      const count = members.filter((lower) => mappedLower(mapper, lower)).length;
      if (count > (arrivals.get(saved)?.count ?? 0)) arrivals.set(saved, { count, at: clock.now() });
      const waitMs = this.degraded.has(saved.name) ? DEGRADED_STRAGGLER_MS : STRAGGLER_MS;
      const isAwaited = count < members.length && clock.now() < (arrivals.get(saved)?.at ?? -Infinity) + waitMs;
      if (!isAwaited || !this.isLate(saved.name) || mapper.contract.isStopping) return;
    }
    throw new StackError('ENXIO', 'it was removed');
  }

  private isLate(name: string): boolean {
    return this.degraded.has(name) || this.mapper.environment.clock.now() - this.startedAt >= MEMBER_GRACE_MS;
  }

  private async bringUpBare(slot: Slot, saved: SavedDevice): Promise<void> {
    const { mapper, tables } = this;
    const isOfUse = (error: unknown): boolean => !(error instanceof Disowned);
    if (!saved.inactive || !(await this.lvm.requireInactive(saved, saved.inactive).then(() => true, isOfUse)))
      return void (await tables.forget(saved.name));
    if (slot.waiting !== saved) throw new StackError('ENXIO', 'it was removed');
    const device = mapper.create(saved.name, saved.uuid, saved.minor);
    tables.adopt(slot, device);
    if (saved.suspended) await mapper.suspend(device, true);
  }

  private async bringUpAs(slot: Slot, saved: SavedDevice, form: SavedDevice): Promise<void> {
    const shape = { ...form, staysSuspended: form.suspended ?? false, removeWhenClosed: form.deferredRemove ?? false };
    const request = requestFor(this.mapper, form, this.ruleForLacking(form));
    await this.mapper.bringUp(shape, request, (device) => {
      if (slot.waiting !== saved) throw new StackError('ENXIO', 'it was removed');
      this.tables.adopt(slot, device);
      this.restored.add(device);
      this.degraded.delete(saved.name);
      const { standIns } = device.live!;
      for (const standIn of standIns) awayLowers.set(standIn, request.lowers.get(standIn.name)!);
      if (standIns.length > 0) this.fetchMembers(device);
    });
  }

  /** Says whether an array starts without a member that fails in some way. */
  private ruleForLacking({ name, isCopy, isAccepted, lines }: SavedDevice): (error: Error) => boolean {
    const { targetTypes } = this.mapper;
    const isLate = this.isLate(name);
    if (!isCopy || isAccepted || !lines.some(({ type }) => targetTypes.get(type)?.isRedundant))
      return (error) => isLate || error instanceof NotOurs;
    // The members that are as a restored folder remembers them may be those that failed after the backup.
    return (error) => {
      if (error instanceof OlderCopy) return true;
      if (!(error instanceof NotOurs)) return false;
      throw new Outdated(`the state folder was copied or restored, and ${error.message}`);
    };
  }

  /** Resolves with whether LVM was about to replace its live table. */
  private async askLvm(slot: Slot, saved: SavedDevice): Promise<boolean> {
    const { mapper } = this;
    const { isOutgoing } = await this.lvm.require(saved).catch(async (error: unknown) => {
      if (error instanceof Disowned && slot.waiting === saved && !slot.isDisowned) await this.disown(slot, saved);
      throw error;
    });
    slot.isDisowned = false;
    // They have waited for the same reading, and an array must not take them for missing.
    const uuids = new Set(lowersOf(saved).map(({ uuid }) => uuid));
    const parts = [...this.retryLoops].flatMap(([{ waiting }, retryLoop]) =>
      waiting?.uuid && uuids.has(waiting.uuid) ? retryLoop : [],
    );
    for (const part of parts) part.kick();
    await settlesWithin(mapper.environment.clock, MEMBER_GRACE_MS, Promise.all(parts.map((part) => part.attempted())));
    if (slot.waiting !== saved) throw new StackError('ENXIO', 'it was removed');
    return isOutgoing;
  }

  /** Its parts may have come back while another host still had the volume. They would be in LVM's way. */
  private async disown(slot: Slot, saved: SavedDevice): Promise<void> {
    const { mapper, tables } = this;
    slot.isDisowned = true;
    const parts = lowersOf(saved)
      .flatMap((lower) => mappedLower(mapper, lower) ?? [])
      .filter((part) => this.restored.has(part) && parseUuid(part.uuid) && isInternal(part) && part.openCount === 0);
    for (const part of parts) tables.park(part);
    tables.dropLeftovers();
    await mapper.evict(parts);
    if (parts.length > 0 && !mapper.contract.isStopping) this.start();
    await tables.folder.saveStale().catch(savedLater);
  }

  private fetchMembers(device: MappedDevice): void {
    const { mapper, tables } = this;
    const fetch = async (standIn: StandIn): Promise<void> => {
      try {
        await standIn.fetch(presentName(mapper, awayLowers.get(standIn)!, true));
      } catch (error) {
        throw (standIn.problem = error as Error);
      }
      await tables.save(device).catch(savedLater);
    };
    const retryLoop = new RetryLoop(mapper.environment.clock, async () => {
      await allFinished(device.live?.standIns.map(fetch) ?? []);
      tables.lacking.delete(device);
      this.fetchers.delete(retryLoop);
    });
    tables.lacking.add(device);
    this.fetchers.add(retryLoop);
    retryLoop.kick();
  }
}
