import { SECTOR } from '../block/block-device.js';
import { Gated } from '../block/gated.js';
import { Handle } from '../block/handle.js';
import { EVERYTHING } from '../block/overlay.js';
import type { GuardShare } from '../guard/index.js';
import { secondFailure } from '../runtime/dropped.js';
import { type Environment, prefixed } from '../runtime/environment.js';
import { codeOf, invalid, messageOf, NotOurs, Outdated, reworded, StackError } from '../runtime/errors.js';
import type { FailStop } from '../runtime/invariant.js';
import { LeaseGate } from '../runtime/lease-gate.js';
import { Arguments, splitWords } from '../target-api/arguments.js';
import { MAPPED_MAJOR } from '../target-api/names.js';
import type { Known, TargetContext, TargetType, Tuning, Use } from '../target-api/target.js';
import { requireWholeUris, withoutSecrets, withoutSecretsOf } from '../transports/index.js';
import { type Contract, ringNameOf } from './devices/contract.js';
import { MappedDevice } from './devices/mapped-device.js';
import { standsOn } from './devices/stacking.js';
import { LineFacts, type Restored } from './facts/index.js';
import type { Persistence } from './persistence.js';
import { type DeviceRegistry, type Entry, placesOf } from './tables/device-registry.js';
import { isClaim, isMapping, isWriting, type LowerUse } from './tables/footprint.js';
import type { KeptStates } from './tables/kept-states.js';
import { StandIn } from './tables/stand-in.js';
import { Table, type TableLine } from './tables/table.js';

export const MAX_TABLE_LINES = 1 << 20;
const MAX_SECTORS = Math.floor(Number.MAX_SAFE_INTEGER / SECTOR);

export interface KnownLine extends Known, Restored {}

export interface TableRequest {
  lines: readonly TableLine[];
  readOnly: boolean;
  /** Where relative file names start. */
  folder: string;
  /** The type of its lines, if that is one that no user can name. */
  ownType?: TargetType;
  /** Set for a table from before a restart. Its devices may be read-only for now. */
  saved?: {
    /** The number that each file or URI had. */
    numbers: ReadonlyMap<string, string>;
    /** Set if it was live, with what is known of each line. */
    lines?: readonly KnownLine[] | undefined;
    /** The lasting name of each device, by the name that the lines give it. */
    lastingNames?: ReadonlyMap<string, string>;
    /** Why the devices with these names cannot be opened now. */
    missing?: ReadonlyMap<string, Error>;
    /** Whether an array should start without a member that fails in this way. */
    mayLack?: ((error: Error) => boolean) | undefined;
  };
}

export interface BuildServices {
  environment: Environment;
  tuning: Tuning;
  registry: DeviceRegistry;
  targetTypes: ReadonlyMap<string, TargetType>;
  shared: KeptStates;
  contract: Contract;
  persistence: Persistence;
  isClosing: boolean;
  raiseEvent(device: MappedDevice, variables: Record<string, string> | undefined): void;
}

/** Turns lines into a table for one device. A refused table leaves nothing open. */
export class TableBuilder {
  private readonly table: Table;
  private readonly opened = new Map<string, Entry>();
  /** Those of the line that is being added. */
  private paths: Entry[] = [];

  constructor(
    private readonly owner: MappedDevice,
    private readonly request: TableRequest,
    private readonly services: BuildServices,
  ) {
    this.table = new Table(request.readOnly);
  }

  async build(): Promise<Table> {
    const { lines } = this.request;
    if (lines.length === 0) throw invalid('the table is empty; give at least one line');
    if (lines.length > MAX_TABLE_LINES)
      throw invalid(`the table has ${lines.length} lines; the limit is ${MAX_TABLE_LINES}`);
    for (const [index, line] of lines.entries()) {
      try {
        await this.add(line);
      } catch (error) {
        await this.table.close().catch(secondFailure);
        const cause = withoutSecretsOf(splitWords(line.parameters), messageOf(error));
        throw reworded(error, `table line ${index + 1}: ${cause}`);
      }
      if (index % 1000 === 999) await this.services.environment.clock.yield();
    }
    return this.table;
  }

  private async add(line: TableLine): Promise<void> {
    const covered = this.table.size / SECTOR;
    if (line.length === 0) throw invalid('its length is 0; a line must map at least one sector');
    if (line.start + line.length > MAX_SECTORS) throw invalid('it ends past 8 PiB, which is the limit');
    const type = this.request.ownType ?? this.services.targetTypes.get(line.type);
    if (!type) {
      throw invalid(
        `there is no target "${line.type}"; use one of: ${[...this.services.targetTypes.keys()].join(', ')}`,
      );
    }
    if (type.ownsDevice && this.request.lines.length > 1) throw invalid(`${type.name} must be its table's only line`);
    const liveType = this.services.targetTypes.get(this.owner.live?.segments[0]!.type ?? '');
    if (liveType?.ownsDevice && type !== liveType && type.name !== 'error')
      throw invalid(`a ${liveType.name} cannot become a ${type.name}; remove the device instead`);
    if (line.start !== covered) {
      const filler = line.start > covered ? `, or fill the gap with "${covered} ${line.start - covered} zero"` : '';
      throw invalid(
        `starts at sector ${line.start}, but the lines above cover ${covered}; start it at ${covered}${filler}`,
      );
    }
    try {
      const uses: LowerUse[] = [];
      this.paths = [];
      const gate = this.gateFor(line);
      const words = splitWords(line.parameters);
      requireWholeUris(words);
      const target = await type.create(new Arguments(words), this.contextFor(line, uses, gate));
      // One with a count of its own follows the losses below by itself.
      if ('lossCount' in target)
        for (const { lower } of uses) if (lower.device instanceof Handle) lower.device.reporting = 'never';
      this.table.segments.push({
        start: covered * SECTOR,
        end: covered * SECTOR + (target.length ?? line.length * SECTOR),
        type: type.name,
        target,
        uses,
        gate: target.leaseGate ?? gate,
      });
    } catch (error) {
      const usage = codeOf(error) === 'EINVAL' ? ` (usage: ${`START SECTORS ${type.name} ${type.usage}`.trim()})` : '';
      throw reworded(error, `${type.name}: ${messageOf(error)}${usage}`);
    }
  }

  /** It outlives a reload, as the state that holds a lease may. */
  private gateFor(line: TableLine): LeaseGate {
    return this.owner.kept.take(
      `${line.start} ${line.type} leases`,
      () => new LeaseGate(),
      this.table.cleanups.devices,
    );
  }

  private contextFor(line: TableLine, uses: LowerUse[], leaseGate: LeaseGate): TargetContext {
    const { owner, table, services } = this;
    const { folder, saved } = this.request;
    const known = saved?.lines?.[table.segments.length];
    let facts: LineFacts | undefined;
    const opener =
      (find: TableBuilder['openPresent']): TargetContext['open'] =>
      async (name, bytesNeeded, use = 'own', start = 0) => {
        const entry = await find(line.type, name, bytesNeeded, use);
        const opened = lowerUse(entry, use, start, bytesNeeded, leaseGate, owner.failStop);
        const { device } = opened.lower;
        if (device instanceof Handle && isClaim(opened)) {
          const writes = isWriting(opened) && !table.readOnly;
          facts ??= this.factsFor(known);
          device.facts = facts.add({ ...opened, writes, formerName: saved?.lastingNames?.get(name) });
        }
        uses.push(opened);
        return opened.lower;
      };
    const noteHead = services.contract.handovers.watch(owner);
    // Named one by one, because a spread makes this the slowest step of a long table.
    const { clock, random, holder, cpu } = services.environment;
    return {
      clock,
      random,
      holder,
      cpu,
      memory: owner.memory,
      leaseGate,
      failStop: owner.failStop,
      log: prefixed(services.environment.log, () => owner.name),
      length: line.length * SECTOR,
      readOnly: table.readOnly,
      tuning: services.tuning,
      known,
      isStopping: () => services.isClosing,
      isComingUp: () => owner.isComingUp,
      deviceName: () => owner.name,
      deviceNumber: `${MAPPED_MAJOR}:${owner.minor}`,
      open: opener(this.openPresent.bind(this)),
      openMember: opener(this.openMember.bind(this)),
      underWay: owner.ring.underWay,
      guardOfPaths: () => this.guardOf(line, uses),
      onLease(found) {
        const isInherited = found === 'inherited';
        if (found === 'abandoned' && owner.isComingUp) services.contract.rings.losses.addForeign(ringNameOf(owner));
        if (!isInherited) services.contract.rings.overtake(ringNameOf(owner), EVERYTHING);
        if (owner.isComingUp) table.hasInheritedLeases = isInherited && table.hasInheritedLeases !== false;
      },
      onHead(isAsLeft) {
        if (owner.isComingUp) noteHead(isAsLeft);
      },
      keepsLease() {
        const { isRestarting, rings } = services.contract;
        const name = ringNameOf(owner);
        return (
          isRestarting ||
          (owner.isComingUp && rings.hasWritesFor(name)) ||
          (services.isClosing && rings.hasWritesOn(name))
        );
      },
      async numberOf(name) {
        const entry = await services.registry.find(name, folder);
        if (!entry) throw invalid(`no table uses ${withoutSecrets(name)}`);
        return entry.number;
      },
      keep: (key, create) => owner.kept.take(`${line.start} ${line.type} ${key}`, create, table.cleanups.states),
      share: (key, create) => services.shared.take(key, create, table.cleanups.states),
      save: () => (owner.failStop.error ? Promise.reject(owner.failStop.error) : services.persistence.save(owner)),
      raiseEvent(variables) {
        if (owner.live === table && !owner.failStop.error)
          services.raiseEvent(owner, variables && { DM_TARGET: line.type, ...variables });
      },
    };
  }

  private factsFor(known: KnownLine | undefined): LineFacts {
    const facts = new LineFacts(this.services.contract.facts, this.owner, known, this.owner.failStop);
    this.table.holds.push(() => facts.hold());
    this.table.cleanups.devices.push(async () => facts.release());
    return facts;
  }

  /** A map keeps its guard through a reload, even if that takes all its paths away. */
  private guardOf({ start }: TableLine, uses: readonly LowerUse[]): GuardShare {
    const { owner, table, services } = this;
    const paths = uses.filter(({ use }) => use === 'path').map((use) => use.entry()!);
    const disks = paths.flatMap((path) => (path.device instanceof MappedDevice ? [] : placesOf(path)));
    const names = disks.flatMap(({ disk, offset }) => (offset === 0 ? [disk] : []));
    const create = (): { share?: GuardShare; close(): Promise<void> } => ({ close: async () => {} });
    const kept = owner.kept.take(`${start} guard`, create, table.cleanups.states);
    const share = services.contract.guards.share(names, kept.share?.guard);
    kept.share = share;
    // A mapped device keeps its own writes through a kill, and may come to lie on `crypt`.
    share.guard.ring.isPrivate ||= paths.some(({ device }) => device instanceof MappedDevice);
    table.cleanups.states.push(async () => share.release());
    return share;
  }

  private async openPresent(type: string, name: string, bytesNeeded: number, use: Use): Promise<Entry> {
    const reason = this.request.saved?.missing?.get(name);
    if (reason) throw reason;
    return this.open(type, name, bytesNeeded, use);
  }

  private async openMember(type: string, name: string, bytesNeeded: number, use: Use): Promise<Entry> {
    const { table, owner, services } = this;
    const earlier = table.standIns.find((standIn) => standIn.name === name);
    if (earlier) return earlier;
    const fetch = async (presentName: string): Promise<void> => {
      const entry = await this.open(type, presentName, bytesNeeded, use).finally(() => table.isClosed && table.close());
      if (entry.device.size < bytesNeeded) throw new NotOurs(`${withoutSecrets(name)} has become too small`);
      table.dependencies.delete(standIn.number);
      standIn.real = entry;
      services.registry.changes++;
      await services.contract.facts.review();
    };
    const problem = await this.openPresent(type, name, bytesNeeded, use).catch((error: Error) => error);
    if (!(problem instanceof Error)) return problem;
    if (owner.live || problem instanceof Outdated || !this.request.saved?.mayLack?.(problem)) throw problem;
    const standIn = new StandIn(`0:${table.standIns.length + 1}`, name, bytesNeeded, problem, fetch);
    table.dependencies.set(standIn.number, standIn);
    return standIn;
  }

  private async open(type: string, name: string, bytesNeeded: number, use: Use): Promise<Entry> {
    const onlyReads = !isWriting({ use }) || this.table.readOnly;
    const entry = this.opened.get(name) ?? (await this.openOnce(name, onlyReads, use));
    if (use === 'path') this.paths.push(entry);
    const { device } = entry;
    const requireRoom = (): void => {
      // As in Linux, a mapped device that has no table yet may be named.
      if (device.size >= bytesNeeded || (device instanceof MappedDevice && !device.live)) return;
      throw invalid(
        `${withoutSecrets(name)} has ${device.size / SECTOR} sectors, but the line needs ${bytesNeeded / SECTOR}`,
      );
    };
    // A reload may count on a device below that has yet to grow.
    if (!this.owner.live) requireRoom();
    const place = `table line ${this.table.segments.length + 1}: ${type}`;
    this.table.rangeChecks.push({ place, requireRoom });
    const writes = use !== 'path' && isWriting({ use }) && !this.table.readOnly;
    if (writes) this.table.written.add(entry);
    if (writes && device.readOnly && !this.request.saved)
      throw new StackError('EACCES', `${withoutSecrets(name)} is read-only; load the table with --readonly`);
    return entry;
  }

  private async admit(entry: Entry, use: Use): Promise<(() => Promise<void>) | undefined> {
    // Whole tables are checked once they are built. This is a member that comes late.
    if (this.owner.live === this.table && standsOn(entry.device, this.owner))
      throw invalid(`${entry.source()} stands on ${this.owner.name}; a stack cannot be a cycle`);
    return this.services.persistence.admit(this.owner, entry, use === 'path' ? this.paths : undefined);
  }

  private async openOnce(name: string, onlyReads: boolean, use: Use): Promise<Entry> {
    const { folder, saved } = this.request;
    const { entry, release } = await this.services.registry.open(name, folder, saved?.numbers.get(name), onlyReads);
    if (this.table.dependencies.has(entry.number))
      return release().then(() => {
        this.opened.set(name, entry);
        return entry;
      });
    const dismiss = await this.admit(entry, use).catch((error: unknown) =>
      release().then(() => Promise.reject(error as Error)),
    );
    this.opened.set(name, entry);
    this.table.cleanups.devices.push(() => (dismiss ? dismiss().finally(release) : release()));
    this.table.dependencies.set(entry.number, entry);
    const { disk } = entry;
    if (disk) {
      disk.tables++;
      this.table.cleanups.devices.push(async () => void disk.tables--);
    }
    return entry;
  }
}

/** A pure mapping needs no handle: what the device loses, the table has lost, and its own users hear of that. */
function lowerUse(
  entry: Entry,
  use: Use,
  start: number,
  bytesNeeded: number,
  gate: LeaseGate,
  failStop: FailStop,
): LowerUse {
  const device = use === 'path' ? (entry.path ?? entry.device) : entry.device;
  const lower = {
    get number() {
      return entry.number;
    },
    ...(use === 'path' && { label: withoutSecrets(entry.source()) }),
    device: isMapping({ use }) ? device : new Handle(new Gated(device, gate, failStop)),
  };
  const end = use === 'metadata' || bytesNeeded === 0 ? Infinity : bytesNeeded;
  return { lower, device, use, start, end, entry: () => (entry instanceof StandIn ? entry.real : entry) };
}
