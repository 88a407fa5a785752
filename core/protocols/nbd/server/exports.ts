import type { BlockDevice, BlockIo } from '../../../block/block-device.js';

export interface OpenExport {
  readonly device: BlockDevice;
  /** Takes this client's requests in the device's place. With it, `close` does not wait for them to end. */
  readonly opener?: BlockIo;
  /** Told to clients that ask. */
  readonly description?: string;
  /** Refuses writes even if the device takes them. It may change while a client is connected. */
  readonly readOnly?: boolean;
  close(): void;
}

/** What an NBD server offers. */
export interface Exports {
  /** Runs before each client's handshake. */
  refresh?(): Promise<void>;
  names(): string[];
  open(name: string): OpenExport | undefined;
}
