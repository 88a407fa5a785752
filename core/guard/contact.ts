import type { PathDevice } from '../block/block-device.js';
import type { Clock } from '../runtime/environment.js';

/** No other host takes a disk over in less. */
export const GAP_MS = 2000;
/** A path that takes longer to read a sector may have been cut off until now. */
export const PROMPT_MS = 250;

/** Tells whether we have been cut off from a disk for so long that another host may have written to it. */
export class Contact {
  private lastAnswer: number;
  /** Since when each path has had its connection. */
  private readonly upSince = new WeakMap<PathDevice, number>();

  constructor(private readonly clock: Clock) {
    this.lastAnswer = clock.now();
  }

  get isSilent(): boolean {
    return this.clock.now() - this.lastAnswer > GAP_MS;
  }

  up(device: PathDevice): void {
    if (!this.upSince.has(device)) this.upSince.set(device, this.clock.now());
  }

  down(device: PathDevice): void {
    this.upSince.delete(device);
  }

  /** Ask before each request; each gap is told once. A path that was there all along shows that we were not cut off. */
  isAfterGap(device: PathDevice): boolean {
    if (!this.isSilent) return false;
    if ((this.upSince.get(device) ?? Infinity) <= this.lastAnswer) return false;
    this.lastAnswer = this.clock.now();
    return true;
  }

  answered(device: PathDevice): void {
    this.lastAnswer = this.clock.now();
    if (!this.upSince.has(device)) this.upSince.set(device, this.lastAnswer);
  }
}
