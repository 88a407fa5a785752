import { MiB, SECTOR } from '../../block/block-device.js';
import type { IoKind } from '../../block/forwarder.js';
import type { Clock } from '../../runtime/environment.js';
import { StackError } from '../../runtime/errors.js';
import { type MemoryAccount, type Share, WHOLE_TABLE } from '../../runtime/memory.js';
import { bytesOf, Region, type RegionSpec } from './region.js';

const MAX_REGIONS = 4096;
const MAX_BYTES = 128 * MiB;

/** The regions of one device. */
export class Statistics {
  /** By number. Replaced, never changed, so that a request ends in the regions that it began in. */
  regions: ReadonlyMap<number, Region> = new Map();
  private readonly share: Share;

  constructor(
    readonly clock: Clock,
    memory: MemoryAccount,
  ) {
    this.share = memory.share(WHOLE_TABLE);
  }

  /** Returns the function to call when the request ends, if anything counts it. */
  begin(kind: IoKind, offset: number, length: number): (() => void) | undefined {
    const { regions, clock } = this;
    if (regions.size === 0 || kind === 'flush' || kind === 'extents') return undefined;
    const direction = Number(kind !== 'read');
    const first = offset / SECTOR;
    const end = (offset + length) / SECTOR;
    const began = clock.now();
    for (const region of regions.values()) region.count(direction, first, end, began);
    return () => {
      const now = clock.now();
      for (const region of regions.values()) region.count(direction, first, end, now, now - began);
    };
  }

  /** Returns its number: the lowest that is free. */
  add(spec: RegionSpec): number {
    const bytes = this.share.used + bytesOf(spec);
    if (this.regions.size >= MAX_REGIONS)
      throw new StackError('ENOMEM', `a device can have ${MAX_REGIONS} regions; delete some`);
    if (bytes > MAX_BYTES)
      throw new StackError('ENOMEM', "a device's counters can take 128 MiB, about a million areas; use a larger step");
    let id = 0;
    while (this.regions.has(id)) id++;
    this.regions = new Map([...this.regions, [id, new Region(spec)] as const].sort(([one], [other]) => one - other));
    this.share.use(bytes);
    return id;
  }

  get(id: number): Region {
    const region = this.regions.get(id);
    if (!region) throw new StackError('ENOENT', `there is no region ${id}; "@stats_list" lists them`);
    return region;
  }

  delete(region: Region): void {
    this.regions = new Map([...this.regions].filter(([, other]) => other !== region));
    this.share.use(this.share.used - bytesOf(region.spec));
  }
}
