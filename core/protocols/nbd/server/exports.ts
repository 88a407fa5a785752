import type { BlockDevice } from '../../../block/block-device.js';
import type { Flow } from '../../../block/flow.js';
import type { Handle } from '../../../block/handle.js';
import type { Peer } from '../../../runtime/peer.js';

/** What the context `qemu:dirty-bitmap:NAME` serves. */
export interface DirtyBitmaps {
  /** Those to list. There may be more. */
  names(): string[];
  has(name: string): boolean;
  /** Describes the range from its start, possibly not all of it. */
  describe(name: string, offset: number, length: number): Promise<{ length: number; isChanged: boolean }[]>;
}

export interface OpenExport {
  readonly device: BlockDevice;
  /** Takes this client's requests. */
  readonly handle: Handle;
  /** The limits and counts that this client shares with others. */
  readonly flow?: Flow;
  readonly bitmaps?: DirtyBitmaps;
  /** Why no client may use it now. */
  readonly refusal?: string | undefined;
  /** Told to clients that ask. */
  readonly description?: string;
  /** What this client may do now, even if the device takes more. */
  readonly access?: () => 'read-write' | 'read-only' | 'hidden';
  /** Called before each request is carried out. It throws to refuse one. */
  readonly onRequest?: (isChange: boolean) => void;
  /** Whether the server is about to drop this client, which a successor will serve. */
  readonly isStopping?: () => boolean;
  /** At a restart: what `reopen` will know it by, as JSON can hold it. Undefined if it will not be back. */
  readonly token?: () => unknown;
  /** Its requests may still be under way. */
  close(): void;
}

/** What an NBD server offers. */
export interface Exports {
  /** Runs before each client's handshake. */
  refresh?(): Promise<void>;
  names(): string[];
  /** Runs before `open`, for an export that is made when it is first asked for. */
  provide?(name: string): Promise<unknown> | undefined;
  open(name: string, peer?: Peer): OpenExport | undefined;
  /** After a restart: waits for the same data to be back. Undefined if it never will be, or once the client `hasGone`. */
  reopen?(token: unknown, peer: Peer, hasGone: () => boolean): Promise<OpenExport | undefined>;
}
