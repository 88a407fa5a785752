import { createRequire } from 'node:module';
import { portableCalls } from './portable-calls.js';

/** The functions of `native/`, which says what each does. Each gives its result, or a negative errno. */
export interface NativeCalls<Result> {
  flock(fd: number, operation: number): Result;
  fallocate(fd: number, mode: number, offset: number, length: number): Result;
  lseek(fd: number, offset: number, whence: number): Result;
  writeEach(fd: number, parts: readonly Buffer[], offsets: Float64Array): Result;
  setSendBuffer(fd: number, bytes: number): Result;
  dropCache(fd: number): Result;
  hasHungUp(fd: number): Result;
  canHash(): Result;
  fingerprint(blocks: readonly Buffer[], fingerprints: Float64Array): Result;
  canPack(codec: number): Result;
  pack(blocks: readonly Buffer[], groups: Uint32Array, into: Buffer, codec: number, level: number): Result;
  loadCiphers(): Result;
  crypt(cipher: number, encrypt: number, key: Buffer, ivs: Buffer, source: Buffer, into: Buffer): Result;
}

interface Addon {
  now: NativeCalls<number>;
  onThread: NativeCalls<Promise<number>>;
}

function loadAddon(): Addon | undefined {
  try {
    return createRequire(import.meta.url)('../../native/dmstack.node') as Addon;
  } catch {
    return undefined;
  }
}

function withoutAddon(): Addon {
  const deferred = Object.entries(portableCalls).map(([name, call]) => [
    name,
    async (...args: never[]) => Reflect.apply(call, undefined, args) as number,
  ]);
  return { now: portableCalls, onThread: Object.fromEntries(deferred) as Addon['onThread'] };
}

const addon = loadAddon();
/** False where there was no compiler to build it. */
export const hasAddon = addon !== undefined;
export const native = addon ?? withoutAddon();
