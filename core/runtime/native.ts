import type { DatagramCalls } from './datagram-calls.js';
import { type DiskCalls, ENOTSUP } from './disk-calls.js';
import { findNativeParts, type Obstacle } from './native-parts.js';
import { portableCalls, portableDiskCalls } from './portable-calls.js';
import type { RbdCalls } from './rbd-calls.js';
import type { RestartCalls } from './restart-calls.js';

/** The functions of `native/`, which says what each does. Each gives its result, or a negative errno. */
export interface NativeCalls<Result> {
  flock(fd: number, operation: number): Result;
  readCached(fd: number, into: Buffer, offset: number): Result;
  readResident(fd: number, into: Buffer, offset: number): Result;
  pageOffset(buffer: Buffer): Result;
  setSendBuffer(fd: number, bytes: number): Result;
  hasHungUp(fd: number): Result;
  peerPid(fd: number): Result;
  socketPair(ends: Int32Array): Result;
  openPipe(ends: Int32Array, bytes: number): Result;
  splice(from: number, to: number, bytes: number): Result;
  socketOn(family: number, name: Buffer): Result;
  receiveDescriptor(socket: number): Result;
  trimHeap(): Result;
  canHash(): Result;
  fingerprint(blocks: readonly Buffer[], fingerprints: Float64Array): Result;
  canPack(codec: number): Result;
  pack(blocks: readonly Buffer[], groups: Uint32Array, into: Buffer, codec: number, level: number): Result;
  compress(codec: number, source: Buffer, into: Buffer, level: number): Result;
  expand(codec: number, frame: Buffer, into: Buffer): Result;
  compressAfter(joined: Buffer, prefixBytes: number, into: Buffer, level: number): Result;
  expandAfter(frame: Buffer, joined: Buffer, prefixBytes: number): Result;
  forbidCoreFiles(): Result;
  wipeStack(): Result;
  loadCiphers(): Result;
  crypt(cipher: number, encrypt: number, key: Buffer, ivs: Buffer, source: Buffer, into: Buffer): Result;
  weightedSum(sources: readonly Buffer[], weights: Uint8Array, into: Buffer): Result;
  crcOfParts(parts: readonly Buffer[], into: Uint32Array): Result;
  crcEach(seed: number, sector: number, blockBytes: number, blocks: Buffer, into: Buffer): Result;
  digestEach(
    name: Buffer,
    prefix: Buffer,
    outer: Buffer,
    sector: number,
    blockBytes: number,
    blocks: Buffer,
    into: Buffer,
  ): Result;
}

interface Addon {
  now: NativeCalls<number>;
  onThread: NativeCalls<Promise<number>>;
  onOwnThread: DiskCalls;
  watchReadable(fd: number, callback: () => void): number;
  /**
   * The first `length` bytes of a file, shared and writable, until the Buffer is collected; `fd` may be closed meanwhile.
   * The file grows to that length. Undefined if there is no room for it. It waits for the file system, so use tmpfs.
   */
  mapFile(fd: number, length: number): Buffer | undefined;
}

/** Those of `native/ublk.c`. */
interface UblkCalls {
  now: {
    ublkOpenQueue(fd: number, depth: number): number;
    ublkSend(command: number, tag: number, result: number, buffer: Buffer): number;
    ublkReceive(request: Buffer): number;
  };
  onThread: {
    ublkControl(fd: number, command: number, device: number, value: number, buffer: Buffer): Promise<number>;
  };
}

type WholeAddon = Addon &
  UblkCalls &
  DatagramCalls &
  RestartCalls &
  Pick<RbdCalls, 'rbdRequest'> & { onOwnThread: Omit<RbdCalls, 'rbdRequest'> };

function withoutAddon(): Addon {
  const deferred = Object.entries(portableCalls).map(([name, call]) => [
    name,
    async (...args: never[]) => Reflect.apply(call, undefined, args) as number,
  ]);
  return {
    now: portableCalls,
    onThread: Object.fromEntries(deferred) as Addon['onThread'],
    onOwnThread: portableDiskCalls,
    watchReadable: () => -ENOTSUP,
    mapFile: () => undefined,
  };
}

const { addon, folder, obstacle } = findNativeParts<WholeAddon>();
/** Where the addon lies, with the library and the helper of `dmstack exec`. */
export const nativeFolder: string = folder;
export const nativeObstacle: Obstacle | undefined = obstacle;
/** False where there was no compiler to build it. */
export const hasAddon = addon !== undefined;
export const native: Addon = addon ?? withoutAddon();
export const rbdCalls: RbdCalls | undefined = addon && { ...addon.onOwnThread, rbdRequest: addon.rbdRequest };
export const datagramCalls: DatagramCalls | undefined = addon;
export const restartCalls: RestartCalls | undefined = addon;
export const ublkCalls: UblkCalls | undefined = addon;
