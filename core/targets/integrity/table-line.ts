import { KiB, MiB, roundDown, SECTOR } from '../../block/block-device.js';
import { Flag, Geometry, type Hash, type Superblock } from '../../formats/integrity/index.js';
import { invalid, StackError } from '../../runtime/errors.js';
import { Arguments } from '../../target-api/arguments.js';
import type { LowerDevice, TargetContext } from '../../target-api/target.js';
import type { LineKeys } from './line-keys.js';

const NUMBERS = {
  journal_sectors: 0,
  interleave_sectors: 32_768,
  buffer_sectors: 128,
  journal_watermark: 50,
  commit_time: 10_000,
  block_size: SECTOR,
  sectors_per_bit: 32_768,
  bitmap_flush_interval: 10_000,
};
const FLAGS = [
  'recalculate',
  'reset_recalculate',
  'allow_discards',
  'fix_padding',
  'fix_hmac',
  'legacy_recalculate',
] as const;
const TEXTS = ['meta_device', 'internal_hash', 'journal_mac'] as const;
const ABSENT = ['journal_crypt', 'allow_discards_keyed'];
const MAX_DEFAULT_JOURNAL = 64 * MiB;
const MAX_BITS = 2 ** 25;
const PAGE = 4 * KiB;

function floorToPower(value: number): number {
  return 2 ** Math.floor(Math.log2(Math.max(1, value)));
}

/** What a line comes to on the superblock that it finds or makes. */
export interface Plan {
  superblock: Superblock;
  geometry: Geometry;
  /** What the devices hold now, which is more than the superblock says if they have grown. */
  provided: number;
  bitBytes: number;
  bufferBytes: number;
}

export class IntegrityLine {
  readonly numbers = { ...NUMBERS };
  readonly flags = new Set<(typeof FLAGS)[number]>();
  readonly start: number;
  readonly mode: 'J' | 'B' | 'D' | 'R';
  readonly tagBytes: number;
  readonly hash: Hash | undefined;
  readonly mac: Hash | undefined;
  data!: LowerDevice;
  meta: LowerDevice | undefined;
  private readonly name: string;
  private readonly options: readonly string[];
  private readonly texts: Partial<Record<(typeof TEXTS)[number], string>> = {};

  constructor(
    args: Arguments,
    readonly keys: LineKeys,
  ) {
    this.name = args.word('device');
    this.start = args.integer('offset') * SECTOR;
    const tagBytes = args.peek() === '-' ? void args.word('') : args.integer('tag size', 1, 255);
    this.mode = args.choice('mode', ['J', 'B', 'D', 'R'], ['i']);
    this.options = args
      .group('options', 18)
      .rest()
      .map((word) => keys.adopt(word));
    for (const word of this.options) this.readOption(word);
    args.finish();
    this.hash = keys.hashOf('internal_hash', this.texts.internal_hash);
    this.mac = keys.hashOf('journal_mac', this.texts.journal_mac);
    const needsHash = [
      ...(tagBytes ? [] : ['a tag size of "-"']),
      ...(this.mode === 'B' ? ['the mode B'] : []),
      ...FLAGS.slice(0, 3).filter((flag) => this.flags.has(flag)),
    ];
    if (!this.hash && needsHash.length > 0) throw invalid(`${needsHash[0]} needs internal_hash; add that`);
    this.tagBytes = tagBytes ?? this.hash!.bytes;
  }

  get hasKey(): boolean {
    return Boolean(this.hash?.spec.key ?? this.mac?.spec.key);
  }

  async open(context: TargetContext): Promise<void> {
    const { meta_device: meta } = this.texts;
    this.data = await (meta
      ? context.open(this.name, context.length)
      : context.open(this.name, this.start + PAGE, 'metadata', this.start));
    this.meta = meta ? await context.open(meta, this.start + PAGE, 'metadata', this.start) : undefined;
    if (this.meta?.number === this.data.number) throw invalid("meta_device is the data's device; leave it out");
  }

  /** Without a superblock, it plans a new one. */
  plan(found: Superblock | undefined, { length, random }: TargetContext): Plan {
    const { numbers, meta, start } = this;
    const superblock = found ?? this.newSuperblock(random);
    this.requireMatch(superblock);
    const geometry = new Geometry(superblock, start);
    const { size } = this.data.device;
    const provided = meta ? roundDown(size, geometry.block) : geometry.capacity(size);
    let bufferBytes = floorToPower(numbers.buffer_sectors) * SECTOR;
    if (!meta) bufferBytes = Math.min(bufferBytes, geometry.run & -geometry.run || bufferBytes);
    while (meta && bufferBytes > PAGE && geometry.metadataBytes(provided, bufferBytes) > meta.device.size)
      bufferBytes /= 2;
    if (meta && geometry.metadataBytes(provided, bufferBytes) > meta.device.size)
      throw invalid(`meta_device is too small: it needs ${geometry.metadataBytes(provided, PAGE) / SECTOR} sectors`);
    if (length > provided)
      throw invalid(`the device has room for ${provided / SECTOR} sectors of data; shorten the line`);
    if (length % geometry.block !== 0) throw invalid('its length must be whole blocks');
    let bitBytes = Math.max(geometry.block, floorToPower(numbers.sectors_per_bit) * SECTOR);
    while (provided / bitBytes > Math.min(8 * geometry.journalBytes, MAX_BITS)) bitBytes *= 2;
    return { superblock: found ?? { ...superblock, provided, bitBytes }, geometry, provided, bitBytes, bufferBytes };
  }

  /** Someone who can write the disk could have tags made for data of their own, by setting the flag. */
  requireMayRecalculate({ flags }: Superblock): void {
    const isOpen = flags & Flag.FIXED_HMAC ? this.hash?.spec.key && !this.mac?.spec.key : this.hasKey;
    if (isOpen && !this.flags.has('legacy_recalculate'))
      throw new StackError(
        'ENOTSUP',
        'tags with a key are recalculated only with legacy_recalculate, or with fix_hmac and journal_mac',
      );
  }

  describe({ superblock, geometry, bitBytes, bufferBytes }: Plan): string {
    const { numbers, mode, flags, texts } = this;
    const entries = geometry.sections * geometry.entriesPerSection;
    const free = Math.floor((entries * (100 - numbers.journal_watermark) + 50) / 100);
    const options = [
      this.meta && `meta_device:${this.meta.number}`,
      geometry.block > SECTOR && `block_size:${geometry.block}`,
      superblock.flags & Flag.RECALCULATING && 'recalculate',
      ...(['reset_recalculate', 'allow_discards'] as const).filter((flag) => flags.has(flag)),
      `journal_sectors:${geometry.journalBytes / SECTOR}`,
      `interleave_sectors:${superblock.interleave / SECTOR}`,
      `buffer_sectors:${bufferBytes / SECTOR}`,
      mode === 'J' && `journal_watermark:${Math.floor(((entries - free) * 100 + entries / 2) / entries)}`,
      mode === 'J' && `commit_time:${numbers.commit_time}`,
      mode === 'B' && `sectors_per_bit:${bitBytes / SECTOR}`,
      mode === 'B' && `bitmap_flush_interval:${numbers.bitmap_flush_interval}`,
      superblock.flags & Flag.FIXED_PADDING && 'fix_padding',
      superblock.flags & Flag.FIXED_HMAC && 'fix_hmac',
      flags.has('legacy_recalculate') && 'legacy_recalculate',
      ...TEXTS.slice(1).map((name) => texts[name] && `${name}:${texts[name]}`),
    ].filter(Boolean);
    return [this.data.number, this.start / SECTOR, this.tagBytes, mode, options.length, ...options].join(' ');
  }

  /** For a line whose superblock has not been read. */
  asGiven(): string {
    const options = this.options.map((word) =>
      /^meta_device:/i.test(word) ? `meta_device:${this.meta!.number}` : word,
    );
    return [this.data.number, this.start / SECTOR, this.tagBytes, this.mode, options.length, ...options].join(' ');
  }

  private readOption(word: string): void {
    const [given, value] = word.split(/:(.*)/s);
    const numbers = Object.keys(NUMBERS) as (keyof typeof NUMBERS)[];
    const name = new Arguments([given!]).choice('option', [...numbers, ...FLAGS, ...TEXTS], ABSENT);
    const rest = new Arguments(value === undefined ? [] : [value]);
    if (name === 'block_size') this.numbers[name] = rest.powerOfTwo(name, SECTOR, PAGE);
    else if (name in NUMBERS)
      this.numbers[name as keyof typeof NUMBERS] = rest.integer(
        name,
        0,
        name === 'journal_watermark' ? 100 : 2 ** 32 - 1,
      );
    else if (TEXTS.includes(name as 'meta_device')) this.texts[name as 'meta_device'] = rest.word(`value of ${name}`);
    else this.flags.add(name as 'recalculate');
    if (name === 'journal_sectors') this.numbers[name] ||= 1;
    if (name === 'reset_recalculate') this.flags.add('recalculate');
    rest.finish();
  }

  private newSuperblock(random: () => number): Superblock {
    const { numbers, meta, tagBytes, start } = this;
    const isSalted = this.flags.has('fix_hmac') && Boolean(this.hash ?? this.mac);
    const flags =
      (this.mac ? Flag.JOURNAL_MAC : 0) |
      (isSalted ? Flag.FIXED_HMAC : 0) |
      (this.flags.has('fix_padding') && !meta ? Flag.FIXED_PADDING : 0);
    const interleave = meta
      ? SECTOR
      : Math.max(8, floorToPower(numbers.interleave_sectors || NUMBERS.interleave_sectors)) * SECTOR;
    const shape = { interleave, tagBytes, flags, block: numbers.block_size, sections: 0 };
    const { size } = this.data.device;
    const bare = new Geometry(shape, start);
    const wanted = numbers.journal_sectors * SECTOR || Math.min(MAX_DEFAULT_JOURNAL, size / 128);
    const provided = roundDown(size, shape.block);
    const fitting = (buffer: number): number =>
      Math.floor((meta!.device.size - bare.metadataBytes(provided, buffer)) / bare.sectionBytes);
    let buffer = floorToPower(numbers.buffer_sectors) * SECTOR;
    while (meta && buffer > PAGE && fitting(buffer) < 1) buffer /= 2;
    const sections = Math.max(1, Math.min(Math.floor(wanted / bare.sectionBytes), meta ? fitting(buffer) : Infinity));
    const salt = Buffer.from(Array.from({ length: 16 }, () => (isSalted ? 256 * random() : 0)));
    return { ...shape, sections, provided: 0, bitBytes: 0, recalculated: 0, salt };
  }

  private requireMatch({ tagBytes, block, sections, interleave, flags }: Superblock): void {
    const mismatch = (what: string, found: number | string): StackError =>
      invalid(`the superblock has ${what} ${found}; say so in the table`);
    if (tagBytes !== this.tagBytes) throw mismatch('the tag size', tagBytes);
    if (block !== this.numbers.block_size) throw mismatch('the block size', block);
    if (!(flags & Flag.JOURNAL_MAC) !== !this.mac) throw mismatch(this.mac ? 'no' : 'a', 'journal_mac');
    if ((interleave === SECTOR) !== Boolean(this.meta)) throw mismatch(this.meta ? 'no' : 'a', 'meta_device');
    if (sections === 0 || (!this.meta && (interleave < PAGE || interleave > 2 ** 40)))
      throw invalid('the superblock is damaged');
    if (flags & Flag.RECALCULATING && !this.hash)
      throw mismatch('tags to recalculate, and so needs an', 'internal_hash');
  }
}
