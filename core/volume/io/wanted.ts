// What a reader of chunks is asked for, and how it answers.
import type { Location } from '../maps/maps.js';

export interface Wanted {
  readonly location: Location;
  /** The caller's own number for it. */
  readonly tag: number;
}

export interface Receiver {
  /** The block is at `start` in `blocks`, which is valid only during the call. */
  found(tag: number, blocks: Buffer, start: number): void;
  failed(tag: number, error: unknown): void;
}
