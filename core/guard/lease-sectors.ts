import { type BlockIo, readBytes, SECTOR } from '../block/block-device.js';
import { checksumOf } from '../block/landmark.js';
import type { Range } from '../block/overlay.js';
import type { Clock } from '../runtime/environment.js';

/** No lease runs out this soon after its holder has seen it. */
const PROOF_MS = 1000;
/** Past this a flush is due, which ends all but the last. */
const MANY_VERSIONS = 64;
const MAX_VERSIONS = 4096;

interface Version {
  /** A large sector is written whole, and the lease may lie anywhere in it. */
  readonly bytes: number;
  readonly checksum: number;
  /** Set once it is acknowledged. */
  sequence?: number;
}

interface LeaseSector {
  /** What the disk may hold if nobody else has written there, oldest first. */
  versions: Version[];
  /** Until one is flushed, a lost cache could lay anything bare. */
  isAnchored: boolean;
  provenAt: number;
}

/**
 * The sectors in which the layers above keep their leases. A write may wait below its writer for any time, so the last
 * look at the lease must be taken down here.
 */
export class LeaseSectors {
  private readonly sectors = new Map<number, LeaseSector>();

  constructor(private readonly clock: Clock) {}

  get needsProof(): boolean {
    return this.sectors.size > 0 && this.stale().length > 0;
  }

  get wantsFlush(): boolean {
    return [...this.sectors.values()].some(({ versions }) => versions.length > MANY_VERSIONS);
  }

  get offsets(): number[] {
    return [...this.sectors].flatMap(([offset, { isAnchored }]) => (isAnchored ? [offset] : []));
  }

  has(offset: number): boolean {
    return this.sectors.has(offset);
  }

  /** Call as a lease is sent. The result takes the write's sequence. */
  sending(offset: number, data: Buffer, sectorSize: number): (sequence: number) => void {
    const sentAt = this.clock.now();
    const bytes = Math.min(data.length, sectorSize);
    const version: Version = { bytes, checksum: checksumOf(data.subarray(0, bytes)) };
    const sector = this.sectors.get(offset) ?? { versions: [], isAnchored: false, provenAt: sentAt };
    this.sectors.set(offset, sector);
    if (sector.versions.push(version) > MAX_VERSIONS) sector.versions.splice(1, 1);
    return (sequence) => {
      version.sequence = sequence;
      sector.provenAt = Math.max(sector.provenAt, sentAt);
    };
  }

  flushed(through: number): void {
    for (const sector of this.sectors.values()) {
      const durable = sector.versions.findLastIndex(({ sequence = Infinity }) => sequence <= through);
      if (durable < 0) continue;
      sector.versions = sector.versions.slice(durable);
      sector.isAnchored = true;
    }
  }

  /** Call when something other than a lease is written to the range. */
  overwrite({ start, end }: Range): void {
    if (this.sectors.size === 0) return;
    for (const offset of this.sectors.keys()) if (start <= offset && offset < end) this.sectors.delete(offset);
  }

  forget(isGone: (range: Range) => boolean): void {
    if (this.sectors.size === 0) return;
    for (const start of this.sectors.keys()) if (isGone({ start, end: start + SECTOR })) this.sectors.delete(start);
  }

  /** Resolves with the sectors that hold another writer's bytes. Each is reported once. */
  async prove(device: Pick<BlockIo, 'read'>): Promise<number[]> {
    const taken: number[] = [];
    for (const [offset, sector] of this.stale()) {
      const askedAt = this.clock.now();
      const before = sector.versions;
      const found = await readBytes(device, offset, Math.max(...before.map(({ bytes }) => bytes)));
      const isFound = ({ bytes, checksum }: Version): boolean => checksum === checksumOf(found.subarray(0, bytes));
      if ([...before, ...sector.versions].findLast(isFound)) sector.provenAt = askedAt;
      else if (this.sectors.get(offset) === sector && this.sectors.delete(offset)) taken.push(offset);
    }
    return taken;
  }

  private stale(): [number, LeaseSector][] {
    const since = this.clock.now() - PROOF_MS;
    const stale: [number, LeaseSector][] = [];
    for (const entry of this.sectors) if (entry[1].isAnchored && entry[1].provenAt < since) stale.push(entry);
    return stale;
  }
}
