import type { BlockDevice } from '../../block/block-device.js';
import type { Handle, Heard } from '../../block/handle.js';
import type { Segment } from '../tables/footprint.js';
import { Stacked } from '../tables/stacked.js';
import type { Table } from '../tables/table.js';

/** The devices under a table that have a count of their own. With `onlyExposed`, those whose losses no target makes up for. */
function sourcesUnder(
  table: Table | undefined,
  onlyExposed: boolean,
  found = new Set<BlockDevice>(),
): Set<BlockDevice> {
  const devices = onlyExposed
    ? (table?.exposedTo ?? [])
    : [...(table?.dependencies.values() ?? [])].map(({ device }) => device);
  for (const device of devices) {
    const below = device instanceof Stacked ? device.table : undefined;
    if (found.has(device)) continue;
    found.add(device);
    sourcesUnder(below, onlyExposed, found);
  }
  return found;
}

/** A mapped device's count of losses, which goes on from one table to the next. */
export class DeviceLosses {
  readonly heard: Heard = { count: 0 };
  readonly clients = new Set<Handle>();
  private hasHadClient = false;
  private earlier = 0;
  /** The count of each device below, when the oldest write that no user has flushed may have been made. */
  private baseline: Map<BlockDevice, number> | undefined;
  private changes = 0;
  private flushedChanges = 0;

  constructor(private readonly live: () => Table | undefined) {}

  get count(): number {
    return this.earlier + (this.live()?.lossCount ?? 0);
  }

  /** Whether no client at all has heard of the last one. */
  get isUnreported(): boolean {
    return this.hasHadClient && this.count > this.heard.count;
  }

  get isUnheard(): boolean {
    return this.isUnreported || [...this.clients].some(({ hasLoss }) => hasLoss);
  }

  /** Call before a client's handle is made. What was lost before any came was no client's. */
  beforeOpen(): void {
    if (!this.hasHadClient) this.heard.count = this.count;
    this.hasHadClient = true;
  }

  noteChange(): void {
    this.baseline ??= this.counts();
    this.changes++;
  }

  /** For a user's flush. Call the result if it has succeeded. */
  beginFlush(): () => void {
    const { changes } = this;
    const baseline = changes > this.flushedChanges ? this.counts() : this.baseline;
    return () => {
      if (changes <= this.flushedChanges) return;
      this.flushedChanges = changes;
      this.baseline = baseline;
    };
  }

  /** Call just before `next` takes the live table's place. `isUnflushed` is set if its last flush failed. */
  handOver(next: Table | undefined, isUnflushed: boolean): void {
    const previous = this.live();
    // Only a target of the same kind can still write what the one before could not flush.
    const isDropped = ({ type, target }: Segment): boolean =>
      target.lossCount !== undefined && !next?.segments.some((other) => other.type === type);
    // The old table may have made up for a loss by means that the new one lacks, as a mirror does with its other leg.
    const wasExposed = sourcesUnder(previous, true);
    const isLaidBare = (device: BlockDevice): boolean =>
      !wasExposed.has(device) && (this.baseline?.get(device) ?? device.lossCount) !== device.lossCount;
    const isLost =
      (isUnflushed && !!previous?.segments.some(isDropped)) ||
      (this.changes > this.flushedChanges && [...sourcesUnder(next, true)].some(isLaidBare));
    this.earlier = this.count + Number(isLost) - (next?.lossCount ?? 0);
    for (const device of sourcesUnder(next, false))
      if (this.baseline?.has(device) === false) this.baseline.set(device, device.lossCount);
  }

  private counts(): Map<BlockDevice, number> {
    return new Map([...sourcesUnder(this.live(), false)].map((device) => [device, device.lossCount]));
  }
}
