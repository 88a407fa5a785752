import { createHash } from 'node:crypto';
import { SECTOR } from '../../block/block-device.js';
import { invalid } from '../../runtime/errors.js';
import { hashNamed } from '../../runtime/hash-names.js';
import type { Arguments } from '../../target-api/arguments.js';
import type { LowerDevice, TargetContext } from '../../target-api/target.js';

/** We have no machine to restart or halt, so with those options the read fails, as it does without any. */
const ON_CORRUPTION = ['ignore_corruption', 'restart_on_corruption', 'panic_on_corruption'] as const;
const ON_ERROR = ['restart_on_error', 'panic_on_error'] as const;
/** In the order that Linux prints them. The last asks to verify without a hop to a thread, as we always do. */
const FLAGS = [
  ...ON_CORRUPTION,
  ...ON_ERROR,
  'ignore_zero_blocks',
  'check_at_most_once',
  'try_verify_in_tasklet',
] as const;
const FEC_OPTIONS = ['use_fec_from_device', 'fec_blocks', 'fec_start', 'fec_roots'] as const;
const ABSENT = ['root_hash_sig_key_desc'];

export interface FecSpec {
  parity: LowerDevice;
  /** How many blocks it protects: the data, then the hash device from the tree's start. */
  blocks: number;
  start: number;
  roots: number;
}

export interface VerityLine {
  format: number;
  data: LowerDevice;
  hashes: LowerDevice;
  dataBlockSize: number;
  hashBlockSize: number;
  dataBlocks: number;
  hashStart: number;
  algorithm: string;
  root: Buffer;
  salt: Buffer;
  flags: ReadonlySet<(typeof FLAGS)[number]>;
  fec: FecSpec | undefined;
}

function readHex(args: Arguments, what: string): Buffer {
  const word = args.word(what);
  if (!/^(-|([\da-f]{2})+)$/i.test(word)) throw invalid(`the ${what} must be an even number of hexadecimal digits`);
  return Buffer.from(word, 'hex');
}

async function readOptions(args: Arguments, context: TargetContext): Promise<Pick<VerityLine, 'flags' | 'fec'>> {
  const flags = new Set<(typeof FLAGS)[number]>();
  const fec: Partial<FecSpec> = {};
  while (args.remaining > 0) {
    const name = args.choice('option', [...FLAGS, ...FEC_OPTIONS], ABSENT);
    if (name === 'use_fec_from_device') fec.parity = await context.open(args.word('parity device'), 0, 'read only');
    else if (name === 'fec_blocks') fec.blocks = args.integer('number of protected blocks', 1);
    else if (name === 'fec_start') fec.start = args.integer('first parity block');
    else if (name === 'fec_roots') fec.roots = args.integer('number of roots', 2, 24);
    else flags.add(name);
  }
  for (const rivals of [ON_CORRUPTION, ON_ERROR]) {
    const given = rivals.filter((flag) => flags.has(flag));
    if (given.length > 1) throw invalid(`the options ${given.join(' and ')} conflict; keep one`);
  }
  if (Object.keys(fec).length === 0) return { flags, fec: undefined };
  const { parity, blocks, start = 0, roots } = fec;
  if (!parity || !blocks || !roots)
    throw invalid('error correction needs use_fec_from_device, fec_blocks and fec_roots');
  return { flags, fec: { parity, blocks, start, roots } };
}

export async function readVerityLine(args: Arguments, context: TargetContext): Promise<VerityLine> {
  if (!context.readOnly) throw invalid('the device must be read-only; load the table with --readonly');
  const words = args.take('arguments', 10);
  const format = words.integer('format', 0, 1);
  const data = await context.open(words.word('data device'), context.length, 'read only');
  const hashes = await context.open(words.word('hash device'), 0, 'read only');
  const dataBlockSize = words.powerOfTwo('data block size', SECTOR, 4096);
  const hashBlockSize = words.powerOfTwo('hash block size', SECTOR, 4096);
  const dataBlocks = words.integer('number of data blocks', Math.ceil(context.length / dataBlockSize));
  if (context.length % dataBlockSize !== 0) throw invalid('its length must be a whole number of data blocks');
  const hashStart = words.integer('first hash block');
  const algorithm = words.word('hash');
  const digestBytes = createHash(hashNamed(algorithm)).digest().length;
  const root = readHex(words, 'root digest');
  if (root.length !== digestBytes) throw invalid(`a root digest of ${algorithm} has ${2 * digestBytes} digits`);
  const salt = readHex(words, 'salt');
  const options = await readOptions(args.options(16), context);
  return {
    format,
    data,
    hashes,
    dataBlockSize,
    hashBlockSize,
    dataBlocks,
    hashStart,
    algorithm,
    root,
    salt,
    ...options,
  };
}

export function describeVerityLine(line: VerityLine): string {
  const { format, data, hashes, dataBlockSize, hashBlockSize, dataBlocks, hashStart, algorithm, fec } = line;
  const options: (string | number)[] = FLAGS.filter((flag) => line.flags.has(flag));
  if (fec)
    options.push(
      ...[fec.parity.number, fec.blocks, fec.start, fec.roots].flatMap((value, i) => [FEC_OPTIONS[i]!, value]),
    );
  return [
    ...[format, data.number, hashes.number, dataBlockSize, hashBlockSize, dataBlocks, hashStart, algorithm],
    ...[line.root.toString('hex'), line.salt.toString('hex') || '-'],
    ...(options.length > 0 ? [options.length, ...options] : []),
  ].join(' ');
}
