import { EVERYTHING, overlaps, type Range } from '../../block/overlay.js';
import { StackError } from '../../runtime/errors.js';
import type { LeaseGate } from '../../runtime/lease-gate.js';
import type { Lane } from '../../target-api/target.js';
import { type DeviceRegistry, placesOf } from '../tables/device-registry.js';
import { isClaim, isWriting, type LowerUse, type Segment, type Span } from '../tables/footprint.js';
import { Stacked } from '../tables/stacked.js';
import type { Table } from '../tables/table.js';

/** A mapped device, the name of a disk, or the key of twins. */
export type Node = Stacked | string;

/** Where a range lies on one device, at or below the one that it is a range of. */
export interface Reach extends Range {
  readonly node: Node;
  readonly lane: Lane | undefined;
  /** The pure mappings that lead there. */
  readonly through: readonly Stacked[];
}

/** Something that clients can open. */
export interface Reachable {
  name(): string;
  reach(range: Range): Reach[];
}

/** Who keeps state about a range. */
export interface Owner {
  /** For a refusal. */
  describe(): string;
  /** Owners with the same key work together. */
  readonly key: unknown;
  /** Unset for an attachment. */
  readonly device?: Stacked;
  /** Set if its device's ring has every write that it is given, so that no ring below needs them. */
  readonly keepsWrites?: boolean;
  readonly leases?: LeaseGate;
  /** Set if it keeps out only clients, and no table. */
  readonly admitsTables?: boolean;
  /** Set if it owns the range only at times. */
  readonly isActive?: (() => boolean) | undefined;
}

interface Claim extends Reach {
  readonly owner: Owner;
  /** If not, it only needs the range to stay as it is. */
  readonly writes: boolean;
}

/** What keeps a client's write out. It may be over in a moment if `isChanging`, as between two of LVM's steps. */
export interface Refusal {
  error: StackError;
  isChanging: boolean;
}

/** Every device that the range reaches, from `device` down through pure mappings. */
export function reachOf(device: Stacked, range: Range, lane?: Lane, through: readonly Stacked[] = []): Reach[] {
  const reach: Reach[] = [{ node: device, start: range.start, end: range.end, lane, through }];
  const below = [...through, device];
  for (const { start, end, target } of device.table?.segmentsIn(range) ?? []) {
    const part = { start: Math.max(start, range.start) - start, end: Math.min(end, range.end) - start };
    if (target.twinKey !== undefined) reach.push({ ...part, node: target.twinKey, lane, through: below });
  }
  for (const span of device.table?.spansUnder(range) ?? []) reachInto(reach, span, span.lane ?? lane, below);
  return reach;
}

/** The same for any device that tables can name. It adds to `reach`, and returns that. */
export function reachInto(reach: Reach[], span: Span, lane?: Lane, through: readonly Stacked[] = []): Reach[] {
  const { entry, start, end } = span;
  if (entry.device instanceof Stacked) for (const part of reachOf(entry.device, span, lane, through)) reach.push(part);
  else
    for (const { disk, offset, length = end } of placesOf(entry))
      reach.push({ node: disk, start: offset + start, end: offset + Math.min(end, length), lane, through });
  return reach;
}

export function reachOfUse(use: LowerUse): Reach[] {
  const entry = use.entry();
  return entry ? reachInto([], { entry, start: use.start, end: use.end }) : [];
}

export function claimedBy({ segments }: Table): Reach[] {
  return segments.flatMap(({ uses }) => uses.filter(isClaim).flatMap(reachOfUse));
}

function isActive({ owner }: Claim): boolean {
  return owner.isActive?.() ?? true;
}

/** `cryptsetup reencrypt` holds a range back by this mapping while it rewrites it from below. */
function isHotZone({ name, suspended }: Stacked): boolean {
  return suspended && /-hotzone-(forward|backward)$/.test(name);
}

export function collides(one: Reach, other: Reach): boolean {
  const isBeside = !!one.lane && one.lane.of === other.lane?.of && one.lane.index !== other.lane.index;
  return overlaps(one, other) && !isBeside;
}

/** Says who owns each range. The live tables are the truth: this only indexes them, anew after each change. */
export class Claims {
  /** The ranges that saved devices will own once they are back. Clients are kept off them meanwhile. */
  awaited: () => { name: string; spans: Span[] }[] = () => [];
  private readonly devices = new Set<Stacked>();
  private readonly attachments = new Set<{ device: Stacked; owner: Owner }>();
  private readonly standbys = new Map<string, { reach: Reach[]; owner: Owner }>();
  private readonly owners = new WeakMap<Segment, Map<unknown, Owner>>();
  private index = { version: -1, byNode: new Map<Node, Claim[]>(), isNear: new WeakMap<object, boolean>() };

  constructor(private readonly registry: Pick<DeviceRegistry, 'changes'>) {}

  get isEmpty(): boolean {
    return this.byNode.size === 0;
  }

  /** Call whenever the device's table changes, or it closes. */
  update(device: Stacked): void {
    if (device.table?.segments.some(({ uses }) => uses.some(isClaim))) this.devices.add(device);
    else this.devices.delete(device);
    this.registry.changes++;
  }

  /** Claims a whole device for something that is no table. Returns what ends that. */
  attach(device: Stacked, owner: Owner): () => void {
    const attachment = { device, owner };
    this.attachments.add(attachment);
    this.registry.changes++;
    return () => {
      this.attachments.delete(attachment);
      this.registry.changes++;
    };
  }

  /** Keeps clients off what the device of that name would own, while another daemon has it. Without a table, that ends. */
  standBy(name: string, table?: Table, isActive?: () => boolean): void {
    const reach = table && claimedBy(table);
    const describe = (): string => `the device ${name}, which another daemon holds`;
    if (reach) this.standbys.set(name, { reach, owner: { key: reach, admitsTables: true, isActive, describe } });
    else if (!this.standbys.delete(name)) return;
    this.registry.changes++;
  }

  /**
   * Call before a device runs. It throws if that would give a range a second owner.
   * LVM moves an owner to other extents while all that leads there is suspended and has its next table, so such a claim stands in nobody's way.
   */
  requireSoleOwners(device: Stacked, isNewTable: boolean): void {
    if (!this.devices.has(device) && device.openCount === 0) return;
    const isMoving = ({ through }: Claim): boolean =>
      through.some((other) => other !== device && other.suspended && other.hasNextTable);
    for (const claims of this.byNode.values()) {
      for (const ours of claims) {
        const isOwn = ours.owner.device === device;
        if ((!isOwn && !ours.through.includes(device)) || isMoving(ours) || ours.owner.admitsTables) continue;
        const rival = claims.find(
          (other) =>
            other.owner.key !== ours.owner.key &&
            (ours.writes || other.writes) &&
            collides(ours, other) &&
            !isMoving(other) &&
            !other.owner.admitsTables &&
            (isOwn || !other.owner.device?.suspended) &&
            (isNewTable || (!!ours.owner.device && !!other.owner.device)) &&
            isActive(other) &&
            isActive(ours),
        );
        if (!rival) continue;
        const subject = isOwn ? 'its table uses' : `it would put ${ours.owner.describe()} on`;
        throw new StackError('EBUSY', `${subject} ${ownedBy(ours, rival)}; remove that first, or use other sectors`);
      }
    }
  }

  /** For a write by a client with that key. */
  refusalOf(opened: Reachable, range: Range, key: unknown): Refusal | undefined {
    const { byNode } = this;
    if (byNode.size === 0 || !this.isNearClaims(opened)) return undefined;
    for (const part of opened.reach(range)) {
      const claim = byNode
        .get(part.node)
        ?.find(
          (other) =>
            other.owner.key !== key && collides(part, other) && isActive(other) && !other.through.some(isHotZone),
        );
      if (!claim) continue;
      const isChanging = [claim.owner.device, ...claim.through, ...part.through].some(
        (other) => other?.suspended || other?.removed,
      );
      return {
        error: new StackError('EPERM', `it would change ${ownedBy(part, claim)}; remove that first`),
        isChanging,
      };
    }
    return undefined;
  }

  /** The target that alone writes the whole range, which lies on a device or on a disk with these names. */
  writerOf(nodes: readonly Node[], { start, end }: Range): Owner | undefined {
    const { byNode } = this;
    if (byNode.size === 0) return undefined;
    for (const node of nodes)
      for (const claim of byNode.get(node) ?? [])
        if (claim.writes && claim.owner.device && claim.start <= start && end <= claim.end) return claim.owner;
    return undefined;
  }

  doubtedLeases(nodes: readonly Node[], range: Range): LeaseGate | undefined {
    const { byNode } = this;
    if (byNode.size === 0) return undefined;
    for (const node of nodes)
      for (const claim of byNode.get(node) ?? [])
        if (overlaps(claim, range) && claim.owner.leases?.isFresh === false) return claim.owner.leases;
    return undefined;
  }

  private isNearClaims(opened: Reachable): boolean {
    const { byNode, isNear } = this.index;
    const isClaimed = (part: Reach): boolean => !!byNode.get(part.node)?.some((claim) => collides(part, claim));
    if (!isNear.has(opened)) isNear.set(opened, opened.reach(EVERYTHING).some(isClaimed));
    return isNear.get(opened)!;
  }

  private get byNode(): Map<Node, Claim[]> {
    if (this.index.version === this.registry.changes) return this.index.byNode;
    const byNode = new Map<Node, Claim[]>();
    const add = (reach: Reach[], owner: Owner, writes: boolean): void => {
      for (const part of reach) {
        if (!byNode.has(part.node)) byNode.set(part.node, []);
        byNode.get(part.node)!.push({ ...part, owner, writes });
      }
    };
    for (const device of this.devices) {
      const { segments = [], readOnly } = device.table ?? {};
      for (const segment of segments) {
        if (segment.target.keepsClientsOut) add(reachOf(device, segment), selfOwner(device, segment), false);
        for (const use of segment.uses.filter(isClaim)) {
          const key =
            typeof use.use === 'object'
              ? `${use.use.sharedAs} ${use.lower.number}`
              : (segment.target.twinKey ?? segment);
          add(reachOfUse(use), this.ownerFor(device, segment, key), isWriting(use) && !readOnly);
        }
      }
    }
    for (const { device, owner } of this.attachments) add(reachOf(device, EVERYTHING), owner, true);
    for (const { reach, owner } of this.standbys.values()) add(reach, owner, false);
    for (const { name, spans } of this.awaited()) {
      const describe = (): string => `the device ${name}, which is not back yet`;
      const reach = spans.flatMap((span) => reachInto([], span));
      add(reach, { key: spans, admitsTables: true, describe }, false);
    }
    this.index = { version: this.registry.changes, byNode, isNear: new WeakMap() };
    return byNode;
  }

  private ownerFor(device: Stacked, segment: Segment, key: unknown): Owner {
    const owners = this.owners.get(segment) ?? new Map<unknown, Owner>();
    const describe = (): string => `the ${segment.type} device ${device.name}`;
    if (!owners.has(key))
      owners.set(key, { key, device, leases: segment.gate, keepsWrites: !segment.target.passesWritesOn, describe });
    this.owners.set(segment, owners);
    return owners.get(key)!;
  }
}

function selfOwner(device: Stacked, { type, target }: Segment): Owner {
  const describe = (): string => `the ${type} device ${device.name}`;
  return { key: target, device, admitsTables: true, isActive: () => target.keepsClientsOut!(), describe };
}

function ownedBy(part: Reach, claim: Claim): string {
  const place = typeof claim.node === 'string' ? claim.node : claim.node.name;
  return `sector ${Math.max(part.start, claim.start) / 512} of ${place}, which belongs to ${claim.owner.describe()}`;
}
