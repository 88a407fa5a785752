import { createRequire } from 'node:module';
import zlib from 'node:zlib';
import { invalid } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';
import { optional } from '../../runtime/optional.js';
import { BLOCK } from '../records/layout.js';
import { FINGERPRINT_BYTES } from '../records/record.js';
import { withPrefixInside } from './zstd-prefix.js';

const require = createRequire(import.meta.url);

export const Codec = { RAW: 0, LZ4: 1, ZSTD: 2, DIFFERENCE: 3 } as const;
const DEFAULT_ZSTD_LEVEL = 3;
const MIN_ZSTD_LEVEL = -131_072;
const MAX_ZSTD_LEVEL = 22;

/** How writes are stored. With `packsLater`, upkeep stores them again once they are cold. */
export type Compression = { type: 'off' } | { type: 'lz4'; packsLater?: true } | { type: 'zstd'; level: number };

/** Reads `auto`, `lz4`, `zstd` or `zstd:LEVEL`. */
export function parseCompressionType(text: string): Compression {
  if (text === 'auto') return { type: 'lz4', packsLater: true };
  if (text === 'lz4') return { type: 'lz4' };
  const match = /^zstd(?::(-?\d+))?$/.exec(text);
  const level = Number(match?.[1] ?? DEFAULT_ZSTD_LEVEL);
  if (match && level >= MIN_ZSTD_LEVEL && level <= MAX_ZSTD_LEVEL) return { type: 'zstd', level };
  throw invalid(
    `"${text}" is not a compression type; use auto, lz4, zstd, or zstd:LEVEL with a level up to ${MAX_ZSTD_LEVEL}`,
  );
}

export function packsLater(compression: Compression): boolean {
  return compression.type === 'lz4' && compression.packsLater === true;
}

export function describeCompression(compression: Compression): string {
  if (packsLater(compression)) return 'auto';
  return compression.type === 'zstd' ? `zstd:${compression.level}` : compression.type;
}

/** Compressors need `into` to be 1 KiB longer than the input, and return 0 if they give up. */
export interface Codecs {
  /** Whether the addon may do their work, a batch at a time. */
  readonly tuned: boolean;
  /** The libraries in use. */
  readonly description: string;
  /** The first 40 bits of the BLAKE3 hash. */
  fingerprint: (block: Buffer) => number;
  packLz4: (block: Buffer, into: Buffer) => number;
  unpackLz4: (frame: Buffer, into: Buffer) => number;
  /** Missing from the portable set, which only reads zstd, and where neither the system nor Node has zstd. */
  packZstd: ((blocks: Buffer, into: Buffer, level: number) => number) | undefined;
  unpackZstd: (frame: Buffer, into: Buffer) => number;
  /** zstd for what follows a prefix in `joined`, from which the frame may copy. Only libzstd has it. */
  packAfter: ((joined: Buffer, prefixBytes: number, into: Buffer, level: number) => number) | undefined;
  /** Fills the rest of `joined`, which has just the room. */
  unpackAfter: (frame: Buffer, joined: Buffer, prefixBytes: number) => number;
}

interface Lz4Js {
  compressBlock(source: Buffer, into: Buffer, start: number, length: number, table: Uint32Array): number;
  decompressBlock(source: Buffer, into: Buffer, start: number, length: number, intoStart: number): number;
}

/** Node has these from 22.15 on. */
interface NodeZstd {
  zstdCompressSync?: (source: Buffer, options: { params: Record<number, number> }) => Buffer;
  constants: { ZSTD_c_compressionLevel: number };
}

type Part<Keys extends keyof Codecs> = Pick<Codecs, Keys> & { library: string };

function loadHash(tuned: boolean): Part<'fingerprint'> {
  const fast = tuned ? optional<{ blake3: (data: Buffer) => Buffer }>('@napi-rs/blake-hash') : undefined;
  const hash = fast?.blake3 ?? (require('blake3-wasm') as { hash: (data: Buffer) => Buffer }).hash;
  return {
    library: fast ? '@napi-rs/blake-hash' : 'blake3',
    fingerprint: (block) => hash(block).readUIntLE(0, FINGERPRINT_BYTES),
  };
}

function loadLz4(tuned: boolean): Part<'packLz4' | 'unpackLz4'> {
  if (tuned && native.now.canPack(Codec.LZ4) === 1)
    return {
      library: 'liblz4',
      packLz4: (block, into) => Math.max(0, native.now.compress(Codec.LZ4, block, into, 0)),
      unpackLz4: (frame, into) => native.now.expand(Codec.LZ4, frame, into),
    };
  const portable = require('lz4js') as Lz4Js;
  const table = new Uint32Array(1 << 16);
  return {
    library: 'lz4js',
    packLz4: (block, into) =>
      withLegalEnding(into, portable.compressBlock(block, into, 0, block.length, table.fill(0))),
    unpackLz4: (frame, into) => portable.decompressBlock(frame, into, 0, frame.length, 0),
  };
}

/** lz4js may start a match in the last 12 bytes, which LZ4 forbids and the C decoder refuses. Such a block goes raw. */
function withLegalEnding(packed: Buffer, length: number): number {
  let at = 0;
  let produced = 0;
  const extended = (count: number): number => {
    if (count === 15)
      do count += packed[at]!;
      while (packed[at++] === 255);
    return count;
  };
  while (at < length) {
    const token = packed[at++]!;
    const literals = extended(token >> 4);
    produced += literals;
    if ((at += literals) >= length) break;
    if (produced > BLOCK - 12) return 0;
    at += 2;
    produced += extended(token & 15) + 4;
  }
  return length;
}

function zstdOfNode(): Codecs['packZstd'] {
  const { zstdCompressSync, constants } = zlib as unknown as NodeZstd;
  if (!zstdCompressSync) return undefined;
  return (blocks, into, level) => {
    const frame = zstdCompressSync(blocks, { params: { [constants.ZSTD_c_compressionLevel]: level } });
    return frame.length < blocks.length ? frame.copy(into) : 0;
  };
}

function loadZstd(tuned: boolean): Part<'packZstd' | 'unpackZstd' | 'packAfter' | 'unpackAfter'> {
  if (tuned && native.now.canPack(Codec.ZSTD) === 1)
    return {
      library: 'libzstd',
      packZstd: (blocks, into, level) => Math.max(0, native.now.compress(Codec.ZSTD, blocks, into, level)),
      unpackZstd: (frame, into) => native.now.expand(Codec.ZSTD, frame, into),
      packAfter: (joined, prefixBytes, into, level) =>
        Math.max(0, native.now.compressAfter(joined, prefixBytes, into, level)),
      unpackAfter: (frame, joined, prefixBytes) => native.now.expandAfter(frame, joined, prefixBytes),
    };
  const { decompress } = require('fzstd') as { decompress: (frame: Uint8Array) => Uint8Array };
  const unpackZstd = (frame: Buffer, into: Buffer): number => {
    const blocks = decompress(new Uint8Array(frame));
    into.set(blocks);
    return blocks.length;
  };
  const unpackAfter = (frame: Buffer, joined: Buffer, prefixBytes: number): number =>
    unpackZstd(withPrefixInside(frame, joined.subarray(0, prefixBytes), joined.length), joined) - prefixBytes;
  const packZstd = tuned ? zstdOfNode() : undefined;
  const library = packZstd ? "fzstd and Node's zstd" : 'fzstd (reads zstd, cannot write it)';
  return { library, packZstd, unpackZstd, packAfter: undefined, unpackAfter };
}

/** `tuned` takes each native library that is there. Every mix reads what any other wrote. */
export function loadCodecs(choice: 'tuned' | 'portable'): Codecs {
  const tuned = choice === 'tuned';
  const hash = loadHash(tuned);
  const lz4 = loadLz4(tuned);
  const zstd = loadZstd(tuned);
  return { ...hash, ...lz4, ...zstd, tuned, description: [hash.library, lz4.library, zstd.library].join(', ') };
}

let processCodecs: Codecs | undefined;

/** The tuned set, unless `DMSTACK_CODECS` is `portable`. */
export function defaultCodecs(): Codecs {
  const choice = process.env.DMSTACK_CODECS || 'tuned';
  if (choice !== 'tuned' && choice !== 'portable')
    throw invalid(`DMSTACK_CODECS is "${choice}"; set it to tuned or portable`);
  return (processCodecs ??= loadCodecs(choice));
}
