import type { BlockDevice } from '../block-device.js';

export interface OpenExport {
  readonly device: BlockDevice;
  /** Told to clients that ask. */
  readonly description?: string;
  /** Refuses writes even if the device takes them. It may change while a client is connected. */
  readonly readOnly?: boolean;
  close(): void;
}

/** What an NBD server offers. */
export interface Exports {
  names(): string[];
  open(name: string): OpenExport | undefined;
}
