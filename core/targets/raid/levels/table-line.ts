import { isPowerOfTwo, KiB, MiB, SECTOR } from '../../../block/block-device.js';
import { CopyLayout, PARITY_TYPES, ParityLayout, type Place, type Shape } from '../../../formats/raid/index.js';
import { invalid } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';

const MAX_MEMBERS = 253;
const MAX_REGIONS = 2 ** 21;
const DEFAULT_REGION = 4 * MiB;
const INT_MAX = 2 ** 31 - 1;
const TYPES = ['raid0', 'raid1', 'raid10', 'raid10_near', 'raid10_far', 'raid10_offset', ...Object.keys(PARITY_TYPES)];

/** The levels that take each parameter, in the order in which Linux prints them. */
const PARAMETERS = {
  sync: [1, 5, 6, 10],
  nosync: [1, 5, 10],
  rebuild: [1, 5, 6, 10],
  daemon_sleep: [1, 5, 6, 10],
  min_recovery_rate: [1, 5, 6, 10],
  max_recovery_rate: [1, 5, 6, 10],
  write_mostly: [1],
  max_write_behind: [1],
  stripe_cache: [5, 6],
  region_size: [1, 5, 6, 10],
  raid10_copies: [10],
  raid10_format: [10],
  raid10_use_near_sets: [10],
  data_offset: [0, 1, 5, 6, 10],
};
type Parameter = keyof typeof PARAMETERS;
const FLAGS: Parameter[] = ['sync', 'nosync', 'raid10_use_near_sets'];
const REPEATED: Parameter[] = ['rebuild', 'write_mostly'];
const ABSENT = ['delta_disks', 'journal_dev', 'journal_mode'];

/** A `raid` line, checked against its length. Sizes are bytes. */
export class RaidLine {
  readonly type: string;
  readonly shape: Shape;
  /** The metadata device and the data device of each member. */
  readonly names: [string | undefined, string | undefined][] = [];
  readonly region: number;
  readonly layout: CopyLayout | ParityLayout | undefined;
  private readonly given = new Map<Parameter, (number | string)[]>();

  constructor(args: Arguments, length: number) {
    this.type = args.choice('type', TYPES);
    const level = PARITY_TYPES[this.type]?.level ?? parseInt(this.type.slice(4));
    const parameters = args.group('parameters', 4 * MAX_MEMBERS + 32);
    const members = args.integer(
      'number of members',
      level === 6 ? 3 : level === 5 || level === 10 ? 2 : 1,
      MAX_MEMBERS,
    );
    const words = args.take('words for the members', 2 * members);
    args.finish();
    while (words.remaining > 0) {
      const meta = words.word('metadata device');
      const data = words.word('device');
      if (data === '-' && meta !== '-')
        throw invalid(`member ${this.names.length} has metadata and no data; write "- -"`);
      this.names.push([meta === '-' ? undefined : meta, data === '-' ? undefined : data]);
    }
    if (level === 1) parameters.integer('chunk size');
    const chunk = level === 1 ? 0 : parameters.powerOfTwo('chunk size', 8, 2 ** 21) * SECTOR;
    while (parameters.remaining > 0) this.readParameter(parameters, level, members);
    this.requireAgreement(members);
    const copies = this.number('raid10_copies') ?? 2;
    const layout =
      level === 10
        ? CopyLayout.numberOf(this.format, copies, this.has('raid10_use_near_sets'))
        : (PARITY_TYPES[this.type]?.layout ?? 0);
    const memberSize =
      level === 1 ? length : level === 10 ? (length * copies) / members : length / (members - Math.max(0, level - 4));
    this.shape = { level, layout, chunk, members, arraySize: length, memberSize };
    if (level === 1) this.layout = CopyLayout.mirrored(members, length);
    else if (level === 10) this.layout = new CopyLayout(layout, members, chunk, memberSize);
    else if (level > 0) this.layout = new ParityLayout(PARITY_TYPES[this.type]!, members, chunk);
    const fits = this.layout instanceof CopyLayout ? this.layout.capacity >= length : memberSize % chunk === 0;
    if (memberSize % SECTOR !== 0 || !fits)
      throw invalid(
        `${length / SECTOR} sectors do not fill whole chunks on each of ${members} members; change the length`,
      );
    this.region = this.chooseRegion();
  }

  /** What its bitmap covers. */
  get syncSize(): number {
    return this.shape.level === 10 ? this.shape.arraySize : this.shape.memberSize;
  }

  /** The status names a raid10 by its format. */
  get layoutName(): string {
    return this.shape.level !== 10 ? this.type : this.format === 'near' ? 'raid10' : `raid10_${this.format}`;
  }

  get format(): string {
    return String(this.given.get('raid10_format')?.[0] ?? (this.type.split('_')[1] || 'near'));
  }

  placeOf(position: number): Place {
    return { ...this.shape, position };
  }

  has(name: Parameter, member?: number): boolean {
    return member === undefined ? this.given.has(name) : (this.given.get(name)?.includes(member) ?? false);
  }

  number(name: Parameter): number | undefined {
    return this.given.get(name)?.[0] as number | undefined;
  }

  /** In bytes a second. */
  rate(name: 'min_recovery_rate' | 'max_recovery_rate'): number | undefined {
    const { level, arraySize, memberSize } = this.shape;
    return KiB * this.number(name)! * (level === 10 ? arraySize / memberSize : 1) || undefined;
  }

  /** Without the members. As in Linux, `max_write_behind` comes back halved, unless `isForRestart`. */
  describe(isForRestart: boolean, omitted: readonly Parameter[] = []): string {
    const words: (string | number)[] = [this.shape.chunk / SECTOR];
    for (const name of Object.keys(PARAMETERS) as Parameter[]) {
      if (omitted.includes(name)) continue;
      if (FLAGS.includes(name) && this.has(name)) words.push(name);
      for (const value of [...(this.given.get(name) ?? [])].sort((one, other) => +one - +other))
        words.push(name, name === 'max_write_behind' && !isForRestart ? +value >> 1 : value);
    }
    return [this.type, words.length, ...words].join(' ');
  }

  private readParameter(args: Arguments, level: number, members: number): void {
    const name = args.choice('parameter', Object.keys(PARAMETERS) as Parameter[], ABSENT);
    if (!PARAMETERS[name].includes(level)) throw invalid(`${this.type} takes no ${name}; leave it out`);
    if (this.has(name) && !REPEATED.includes(name)) throw invalid(`${name} is given twice`);
    const values = this.given.get(name) ?? [];
    this.given.set(name, values);
    if (FLAGS.includes(name)) return;
    if (name === 'raid10_format') return void values.push(args.choice('format', ['near', 'far', 'offset']));
    const [min, max] = REPEATED.includes(name)
      ? [0, members - 1]
      : name === 'raid10_copies'
        ? [2, members]
        : [0, INT_MAX];
    const value = args.integer(`value of ${name}`, min, name === 'max_write_behind' ? 32_767 : max);
    if (name === 'data_offset' && value > 0) throw invalid('data_offset is for reshapes, which are not implemented');
    if (values.includes(value)) throw invalid(`${name} ${value} is given twice`);
    values.push(value);
  }

  private requireAgreement(members: number): void {
    const modes = (['sync', 'nosync', 'rebuild'] as const).filter((name) => this.has(name));
    if (modes.length > 1) throw invalid(`${modes.join(' and ')} exclude each other; keep one`);
    if (this.given.get('write_mostly')?.length === members) throw invalid('not every member can be write_mostly');
    if (this.number('min_recovery_rate')! > (this.number('max_recovery_rate') || Infinity))
      throw invalid('min_recovery_rate is over max_recovery_rate');
    if (this.has('raid10_use_near_sets') && this.format === 'near')
      throw invalid('raid10_use_near_sets is for the formats far and offset; leave it out');
    const absent = this.names.findIndex(([, data], member) => !data && this.has('rebuild', member));
    if (absent >= 0) throw invalid(`member ${absent} is to be rebuilt, but has no device`);
  }

  private chooseRegion(): number {
    const { arraySize, chunk } = this.shape;
    const least = Math.floor(arraySize / SECTOR / MAX_REGIONS) * SECTOR;
    const given = (this.number('region_size') ?? 0) * SECTOR;
    if (given === 0) return Math.max(DEFAULT_REGION, chunk, 2 ** Math.ceil(Math.log2(least)));
    const min = Math.max(least, chunk, SECTOR);
    const max = Math.min(arraySize, 2 ** 31);
    if (!isPowerOfTwo(given) || given < min || given > max)
      throw invalid(
        `the region size is ${given / SECTOR}; it must be a power of two from ${min / SECTOR} to ${max / SECTOR}`,
      );
    return given;
  }
}
