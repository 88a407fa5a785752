// What "dmstack disk" asks of the daemon. It travels as JSON. Names are those within the volume.
import type { ErrorCode } from '../../../core/runtime/errors.js';
import type { Changes, DiskListing, StreamHeader } from '../../../core/volume/index.js';

/** A disk that is being filled. No other has the same two, in any run of the daemon. */
export interface Staged {
  id: number;
  tag: string;
}

/** For each request: its fields, and its answer. `number` is that of a device, for disks.sock. */
export interface DiskRequests {
  list: [object, DiskListing[]];
  /** The volumes of stack.ini that are not running, and whose disks `list` therefore lacks. */
  absent: [object, string[]];
  create: [{ name: string; bytes: number }, void];
  resize: [{ name: string; bytes: number }, void];
  rename: [{ name: string; newName: string }, void];
  destroy: [{ name: string }, void];
  snapshot: [{ names: string[] }, void];
  clone: [{ name: string; newName: string }, void];
  rollback: [{ name: string }, void];
  /** `dataBlocks` in the header is that of the whole snapshot. */
  send: [{ name: string; base?: string | undefined }, { header: StreamHeader; number: string }];
  changes: [{ header: StreamHeader; from: number }, Changes];
  stage: [{ name: string; bytes: number; header?: StreamHeader | undefined }, Staged & { number: string }];
  /** Fails unless the staged disk still has its device, whose number may otherwise be another's. */
  confirm: [{ staged: Staged }, void];
  publish: [{ name: string; staged: Staged; header?: StreamHeader | undefined }, void];
  abandon: [{ staged: Staged }, void];
}

export type DiskAsk = keyof DiskRequests;

/** `absent` names no volume. `list` may leave it out, and then means all. */
export type DiskRequest<Ask extends DiskAsk = DiskAsk> = {
  ask: Ask;
  volume?: string | undefined;
} & DiskRequests[Ask][0];

export type DiskAnswer<Ask extends DiskAsk = DiskAsk> =
  { value: DiskRequests[Ask][1] } | { code: ErrorCode; message: string };
