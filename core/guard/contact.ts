import type { PathDevice } from '../block/block-device.js';
import type { Clock } from '../runtime/environment.js';

/** No other host takes a disk over in less. */
export const GAP_MS = 2000;
/** A path that takes longer to read a sector may have been cut off until now. */
export const PROMPT_MS = 250;

/** `generation` changes with each new connection. */
type Path = PathDevice & { readonly generation?: number };

/** Tells whether we have been cut off from a disk for so long that another host may have written to it. */
export class Contact {
  private lastAnswer: number;
  /** Since when each path has had a connection, and which. That it has ended may go unheard, such as between two tables. */
  private readonly connections = new WeakMap<Path, { since: number; generation: number | undefined }>();

  constructor(private readonly clock: Clock) {
    this.lastAnswer = clock.now();
  }

  get isSilent(): boolean {
    return this.clock.now() - this.lastAnswer > GAP_MS;
  }

  up(device: Path, since = this.clock.now()): void {
    if (this.upSince(device) === Infinity) this.connections.set(device, { since, generation: device.generation });
  }

  down(device: PathDevice): void {
    this.connections.delete(device);
  }

  /** Ask before each request; each gap is told once. A path that was there all along shows that we were not cut off. */
  isAfterGap(device: PathDevice, now: number): boolean {
    if (now - this.lastAnswer <= GAP_MS || this.upSince(device) <= this.lastAnswer) return false;
    this.lastAnswer = now;
    return true;
  }

  answered(device: PathDevice, now: number): void {
    this.lastAnswer = now;
    this.up(device, now);
  }

  /** Ask before `answered`. A connection can outlast an outage, which then shows only in an answer that was held up. */
  wasHeldUp(sentAt: number, now = this.clock.now()): boolean {
    return now - Math.max(sentAt, this.lastAnswer) > GAP_MS;
  }

  private upSince(device: Path): number {
    const known = this.connections.get(device);
    return known && known.generation === device.generation ? known.since : Infinity;
  }
}
