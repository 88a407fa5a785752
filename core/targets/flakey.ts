import type { WriteKind } from '../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../block/forwarder.js';
import { invalid, StackError } from '../runtime/errors.js';
import type { Arguments } from '../target-api/arguments.js';
import type { Target, TargetContext, TargetType, HealthAlert } from '../target-api/target.js';
import { injectedFault } from '../target-api/injected-fault.js';
import { Linear } from '../target-api/linear.js';

const MAX_U32 = 2 ** 32 - 1;
const CERTAIN = 1_000_000_000;
/** In the order that Linux prints them. */
const FEATURES = [
  'error_reads',
  'drop_writes',
  'error_writes',
  'corrupt_bio_byte',
  'random_read_corrupt',
  'random_write_corrupt',
] as const;

type Feature = (typeof FEATURES)[number];
/** Each with its arguments. */
type Features = Map<Feature, (string | number)[]>;

function readFeatures(args: Arguments): Features {
  const features: Features = new Map();
  while (args.remaining > 0) {
    const name = args.choice('feature', FEATURES);
    if (features.has(name)) throw invalid(`the feature ${name} is given twice`);
    if (name === 'corrupt_bio_byte') {
      // The last is a mask of kernel request flags, which our requests lack.
      features.set(name, [
        args.integer('byte to corrupt', 1, MAX_U32),
        args.choice('direction', ['r', 'w']),
        args.integer('value', 0, 255),
        args.integer('mask of flags', 0, 0),
      ]);
    } else features.set(name, name.startsWith('random') ? [args.integer('probability', 0, CERTAIN)] : []);
  }
  const direction = features.get('corrupt_bio_byte')?.[1];
  const writeFates = [
    features.has('drop_writes'),
    features.has('error_writes'),
    direction === 'w' || features.has('random_write_corrupt'),
  ];
  if (writeFates.filter(Boolean).length > 1)
    throw invalid('writes can be dropped, failed or corrupted, but only one of these');
  if (features.has('error_reads') && (direction === 'r' || features.has('random_read_corrupt')))
    throw invalid('reads can be failed or corrupted, not both');
  return features.size > 0 ? features : features.set('error_reads', []).set('error_writes', []);
}

/** Works for `up` seconds, misbehaves for `down` seconds, and so on from the moment that it is loaded. */
class Flakey extends Forwarder implements Target {
  private readonly loadedAt: number;

  constructor(
    private readonly linear: Linear,
    private readonly up: number,
    private readonly down: number,
    private readonly features: Features,
    private readonly context: TargetContext,
  ) {
    super();
    this.loadedAt = context.clock.now();
  }

  override async read(offset: number, into: Buffer): Promise<void> {
    const wasDown = this.isDown;
    await super.read(offset, into);
    if (wasDown) this.corrupt(into, 'r', 'random_read_corrupt');
  }

  override write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return super.write(
      offset,
      this.isDown ? this.corrupt(Buffer.from(data), 'w', 'random_write_corrupt') : data,
      writeKind,
    );
  }

  protected async forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (this.isDown && kind !== 'extents') {
      if (this.features.has(kind === 'read' ? 'error_reads' : 'error_writes'))
        throw new StackError('EIO', 'the flakey target is down');
      if (kind !== 'read' && this.features.has('drop_writes')) return undefined as T;
    }
    return operation(this.linear, offset);
  }

  table(): string {
    const words = FEATURES.flatMap((name) => (this.features.has(name) ? [name, ...this.features.get(name)!] : []));
    return [this.linear.table(), this.up, this.down, words.length, ...words].join(' ');
  }

  status(): string {
    return '';
  }

  healthAlert(): HealthAlert | undefined {
    if (this.down === 0) return undefined;
    return injectedFault(`its flakey target misbehaves for ${this.down} of every ${this.up + this.down} seconds`);
  }

  private get isDown(): boolean {
    return Math.floor((this.context.clock.now() - this.loadedAt) / 1000) % (this.up + this.down) >= this.up;
  }

  private corrupt(data: Buffer, direction: 'r' | 'w', atRandom: Feature): Buffer {
    const { random } = this.context;
    const [nth, wanted, value] = this.features.get('corrupt_bio_byte') ?? [];
    if (wanted === direction && Number(nth) <= data.length) data[Number(nth) - 1] = Number(value);
    if (random() * CERTAIN < Number(this.features.get(atRandom)?.[0]))
      data[Math.floor(random() * data.length)] = Math.floor(random() * 256);
    return data;
  }
}

export const flakey: TargetType = {
  name: 'flakey',
  version: [1, 5, 0],
  usage: 'DEVICE OFFSET UP_SECONDS DOWN_SECONDS [#FEATURES FEATURE...]',
  async create(args, context) {
    const place = args.take('arguments', 2);
    const up = args.integer('up interval', 0, MAX_U32);
    const down = args.integer('down interval', 0, MAX_U32);
    if (up + down === 0 || up + down > MAX_U32)
      throw invalid(`the two intervals must add up to between 1 and ${MAX_U32} seconds`);
    const features = readFeatures(args.options(11));
    return new Flakey(await Linear.read(place, context), up, down, features, context);
  },
};
