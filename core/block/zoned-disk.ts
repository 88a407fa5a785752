import type { BlockDevice, BlockIo } from './block-device.js';

export interface Zone {
  /** An `unusable` one is offline, read-only, or shorter than the others. */
  kind: 'conventional' | 'sequential' | 'unusable';
  /** Of a sequential zone: how many of its bytes are written. */
  written: number;
}

/** A host-managed disk. A write to a sequential zone must begin where the last one there ended, and wait until that is done. */
export interface ZonedDisk extends Pick<BlockIo, 'read' | 'write' | 'flush'> {
  readonly zoneBytes: number;
  /** What it lies on. */
  readonly device: BlockDevice;
  /** It asks the disk. */
  report(): Promise<Zone[]>;
  /** Empties a sequential zone. */
  reset(zone: number): Promise<void>;
  close(): Promise<void>;
}
