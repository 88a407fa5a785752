import { createHash } from 'node:crypto';
import { SECTOR } from '../../block/block-device.js';
import { invalid } from '../../runtime/errors.js';
import { hashNamed } from '../../runtime/hash-names.js';
import { fromHex, hiddenText } from '../../runtime/hidden-words.js';
import { Arguments } from '../../target-api/arguments.js';

const CHAINS = ['xts', 'cbc'] as const;
const IV_MODES = ['plain', 'plain64', 'plain64be', 'essiv', 'null'] as const;
const AES_KEY_BYTES = [16, 24, 32];
/** In the order that Linux prints them. */
const FLAGS = [
  'allow_discards',
  'same_cpu_crypt',
  'high_priority',
  'submit_from_crypt_cpus',
  'no_read_workqueue',
  'no_write_workqueue',
  'iv_large_sectors',
] as const;

export interface CipherSpec {
  text: string;
  chain: (typeof CHAINS)[number];
  ivMode: (typeof IV_MODES)[number];
  /** For essiv. */
  hash: string | undefined;
}

export interface CryptOptions {
  flags: ReadonlySet<(typeof FLAGS)[number]>;
  sectorSize: number;
}

/** `aes-CHAIN-IV[:HASH]`, or `capi:CHAIN(aes)-IV[:HASH]`. A bare `aes` or `aes-plain` is `aes-cbc-plain`. */
export function parseCipher(text: string): CipherSpec {
  const classic = text.replace(/^capi:(\w+)\((\w+)\)/, '$2-$1').replace(/^(\w+(?::\d+)?)(-plain)?$/, '$1-cbc-plain');
  const [, cipher, keys, chainWord, ivWord, hashWord] =
    /^(\w+)(?::(\d+))?-(\w+)(?:-(\w+)(?::(.*))?)?$/.exec(classic) ?? [];
  if (cipher !== 'aes') throw invalid(`the cipher "${text}" is not implemented; use one such as aes-xts-plain64`);
  if (keys !== undefined && keys !== '1') throw invalid('several keys (loop-AES) are not implemented');
  const chain = new Arguments([chainWord!]).choice('chain mode', CHAINS, ['ecb', 'ctr', 'lrw', 'gcm', 'pcbc']);
  const absent = ['benbi', 'lmk', 'tcw', 'random', 'eboiv', 'elephant'];
  const ivMode = new Arguments(ivWord ? [ivWord] : []).choice('IV mode', IV_MODES, absent);
  if (ivMode !== 'essiv') return { text, chain, ivMode, hash: undefined };
  if (!hashWord) throw invalid('essiv needs a hash, as in essiv:sha256');
  const hash = hashNamed(hashWord);
  if (!AES_KEY_BYTES.includes(createHash(hash).digest().length))
    throw invalid(`a digest of ${hashWord} is no AES key; use essiv:sha256`);
  return { text, chain, ivMode, hash };
}

function keySizesOf({ chain }: CipherSpec): number[] {
  return AES_KEY_BYTES.map((bytes) => (chain === 'xts' ? 2 : 1) * bytes);
}

function badKey(spec: CipherSpec, characters: number): Error {
  const digits = keySizesOf(spec).map((bytes) => 2 * bytes);
  return invalid(
    `a key for ${spec.chain} is ${digits.join(' or ')} hexadecimal digits; this has ${characters} characters`,
  );
}

export function requireKeySize(bytes: number, spec: CipherSpec): void {
  if (!keySizesOf(spec).includes(bytes)) throw badKey(spec, 2 * bytes);
}

/** `word` is the digits, or their stand-in. The caller wipes the result. */
export function parseKey(word: string, spec: CipherSpec): Buffer {
  const text = hiddenText(word) ?? Buffer.from(word);
  requireKeySize(text.length / 2, spec);
  const key = fromHex(text);
  if (!key) throw badKey(spec, text.length);
  return key;
}

export function readOptions(args: Arguments): CryptOptions {
  const flags = new Set<(typeof FLAGS)[number]>();
  let sectorSize = SECTOR;
  for (const word of args.options(9).rest()) {
    const [name, value] = word.split(/:(.*)/) as [string, string?];
    if (name === 'sector_size') sectorSize = new Arguments([value ?? '']).powerOfTwo('sector size', SECTOR, 4096);
    else if (name.startsWith('integrity')) throw invalid(`the option ${name} is not implemented; leave it out`);
    else flags.add(new Arguments([word]).choice('option', FLAGS));
  }
  return { flags, sectorSize };
}

export function describeOptions({ flags, sectorSize }: CryptOptions): (string | number)[] {
  const words: string[] = FLAGS.filter((flag) => flags.has(flag));
  if (sectorSize > SECTOR)
    words.splice(flags.has('iv_large_sectors') ? -1 : words.length, 0, `sector_size:${sectorSize}`);
  return words.length > 0 ? [words.length, ...words] : [];
}
