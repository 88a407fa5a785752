import { createRequire } from 'node:module';

/** The functions of `native/`, which says what each does. Each gives its result, or a negative errno. */
export interface NativeCalls<Result> {
  flock(fd: number, operation: number): Result;
  fallocate(fd: number, mode: number, offset: number, length: number): Result;
  lseek(fd: number, offset: number, whence: number): Result;
  dup(fd: number): Result;
  setSendBuffer(fd: number, bytes: number): Result;
  canHash(): Result;
  fingerprint(blocks: readonly Buffer[], fingerprints: Float64Array): Result;
  canPack(codec: number): Result;
  pack(blocks: readonly Buffer[], groups: Uint32Array, into: Buffer, codec: number, level: number): Result;
  loadCiphers(): Result;
  crypt(cipher: number, encrypt: number, key: Buffer, ivs: Buffer, source: Buffer, into: Buffer): Result;
}

export const native = createRequire(import.meta.url)('../native/dmstack.node') as {
  now: NativeCalls<number>;
  onThread: NativeCalls<Promise<number>>;
};
