import { createRequire } from 'node:module';
import { invalid } from '../../../runtime/errors.js';
import { requireOptional } from '../../../runtime/optional.js';
import { BLOCK } from '../records/layout.js';
import { FINGERPRINT_BYTES } from '../records/record.js';

const require = createRequire(import.meta.url);

export const Codec = { RAW: 0, LZ4: 1, ZSTD: 2 } as const;
const DEFAULT_ZSTD_LEVEL = 3;
const [MIN_ZSTD_LEVEL, MAX_ZSTD_LEVEL] = [-131_072, 22];

export type Compression = { type: 'off' } | { type: 'lz4' } | { type: 'zstd'; level: number };

/** Reads `lz4`, `zstd` or `zstd:LEVEL`. */
export function parseCompressionType(text: string): Compression {
  if (text === 'lz4') return { type: 'lz4' };
  const match = /^zstd(?::(-?\d+))?$/.exec(text);
  const level = Number(match?.[1] ?? DEFAULT_ZSTD_LEVEL);
  if (match && level >= MIN_ZSTD_LEVEL && level <= MAX_ZSTD_LEVEL) return { type: 'zstd', level };
  throw invalid(
    `"${text}" is not a compression type; use lz4, zstd, or zstd:LEVEL with a level up to ${MAX_ZSTD_LEVEL}`,
  );
}

export function describeCompression(compression: Compression): string {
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
  /** Missing from the portable set, which only reads zstd. */
  packZstd: ((blocks: Buffer, into: Buffer, level: number) => number) | undefined;
  unpackZstd: (frame: Buffer, into: Buffer) => number;
}

interface Lz4Js {
  compressBlock(source: Buffer, into: Buffer, start: number, length: number, table: Uint32Array): number;
  decompressBlock(source: Buffer, into: Buffer, start: number, length: number, intoStart: number): number;
}

interface NativeLz4 {
  compress: (source: Buffer, into: Buffer) => number;
  uncompress: (source: Buffer, into: Buffer) => number;
}

interface NativeZstd {
  CCtx: new () => { compress(into: Buffer, source: Buffer, level: number): number };
  DCtx: new () => { decompress(into: Buffer, source: Buffer): number };
}

type Part<Keys extends keyof Codecs> = Pick<Codecs, Keys> & { library: string };

function optional<Library>(name: string, wanted: boolean): Library | undefined {
  try {
    return wanted ? requireOptional<Library>(name) : undefined;
  } catch {
    return undefined;
  }
}

function loadHash(tuned: boolean): Part<'fingerprint'> {
  const native = optional<{ blake3: (data: Buffer) => Buffer }>('@napi-rs/blake-hash', tuned);
  const hash = native?.blake3 ?? (require('blake3-wasm') as { hash: (data: Buffer) => Buffer }).hash;
  return {
    library: native ? '@napi-rs/blake-hash' : 'blake3',
    fingerprint: (block) => hash(block).readUIntLE(0, FINGERPRINT_BYTES),
  };
}

function loadLz4(tuned: boolean): Part<'packLz4' | 'unpackLz4'> {
  const native = optional<NativeLz4>('lz4/build/Release/lz4.node', tuned);
  if (native) return { library: 'lz4', packLz4: native.compress, unpackLz4: native.uncompress };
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
  let [at, produced] = [0, 0];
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

function loadZstd(tuned: boolean): Part<'packZstd' | 'unpackZstd'> {
  const native = optional<NativeZstd>('zstd-napi/binding.js', tuned);
  if (native) {
    const [packer, unpacker] = [new native.CCtx(), new native.DCtx()];
    return {
      library: 'zstd-napi',
      packZstd: (blocks, into, level) => packer.compress(into, blocks, level),
      unpackZstd: (frame, into) => unpacker.decompress(into, frame),
    };
  }
  const { decompress } = require('fzstd') as { decompress: (frame: Uint8Array) => Uint8Array };
  const unpackZstd = (frame: Buffer, into: Buffer): number => {
    const blocks = decompress(new Uint8Array(frame));
    into.set(blocks);
    return blocks.length;
  };
  return { library: 'fzstd (reads zstd, cannot write it)', packZstd: undefined, unpackZstd };
}

/** `tuned` takes each native library that is installed. Every mix reads what any other wrote. */
export function loadCodecs(choice: 'tuned' | 'portable'): Codecs {
  const tuned = choice === 'tuned';
  const [hash, lz4, zstd] = [loadHash(tuned), loadLz4(tuned), loadZstd(tuned)];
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
