// The partitions of a loop device, which change by Linux's rules.
//
// - Whoever uses a partition uses its loop device too.
// - One that is in use may change its length. It never moves or goes.
import type { BlockDevice, Traits } from '../../../core/block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../../core/block/forwarder.js';
import { type Partition, readPartitions } from '../../../core/formats/partitions/partition-table.js';
import type { Entry, Mapper } from '../../../core/mapper/index.js';
import { invalid, StackError } from '../../../core/runtime/errors.js';
import { IMAGE_MAJOR, PARTITION_MAJOR, PARTITION_MINORS } from '../../../core/target-api/names.js';
import type { PartitionChange } from '../../ioctl/codec/block-layer.js';

/** Past it, the numbers of partitions would not fit a minor number. */
const MAX_LOOP_MINOR = 2 ** 20 / PARTITION_MINORS - 1;

type Places = ReturnType<NonNullable<Entry['places']>>;

export function isSoundPartition({ number, start, length }: Partition): boolean {
  const areWhole = [number, start, length].every(Number.isSafeInteger);
  return areWhole && number > 0 && number < PARTITION_MINORS && start >= 0 && length > 0;
}

export class PartitionDisk extends Forwarder implements BlockDevice {
  users = 0;

  constructor(
    readonly whole: Entry,
    public partition: Partition,
  ) {
    super();
  }

  get size(): number {
    const { start, length } = this.partition;
    return Math.max(0, Math.min(length, this.whole.device.size - start));
  }

  get traits(): Traits {
    return this.whole.device.traits;
  }

  get readOnly(): boolean {
    return this.whole.device.readOnly;
  }

  get lossCount(): number {
    return this.whole.device.lossCount;
  }

  get obstacle(): string | undefined {
    return this.whole.device.obstacle;
  }

  protected forward<T>(_kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    if (offset + length > this.size)
      return Promise.reject(new StackError('EIO', `the partition ends at byte ${this.size}`));
    return operation(this.whole.device, this.partition.start + offset);
  }
}

export class LoopPartitions {
  private readonly byNumber = new Map<number, { disk: PartitionDisk; source: string; unregister(): void }>();

  constructor(
    private readonly minor: number,
    private readonly whole: Entry,
    private readonly registry: Mapper['registry'],
  ) {}

  get sources(): string[] {
    return [...this.byNumber.values()].map(({ source }) => source);
  }

  /** Those that the partition table lists. */
  async scan(): Promise<Partition[]> {
    this.requireNumbers();
    const { device } = this.whole;
    const listed = device.size > 0 ? await readPartitions(device) : [];
    return listed.filter(isSoundPartition).map(({ number, start, length }) => ({ number, start, length }));
  }

  requireUnused(numbers = [...this.byNumber.keys()]): void {
    const used = numbers.find((number) => this.byNumber.get(number)?.disk.users);
    if (used) throw new StackError('EBUSY', `${this.nameOf(used)} is in use`);
  }

  /** What there would be after the change. */
  after({ how, partition }: PartitionChange): Partition[] {
    const { number, start, length } = partition;
    const present = this.byNumber.get(number)?.disk.partition;
    const others = [...this.byNumber.values()].map(({ disk }) => disk.partition).filter((some) => some !== present);
    if (how !== 'add' && !present) throw new StackError('ENXIO', `there is no ${this.nameOf(number)}`);
    if (how === 'delete') {
      this.requireUnused([number]);
      return others;
    }
    this.requireNumbers();
    const { size, traits } = this.whole.device;
    if (
      !isSoundPartition(partition) ||
      start % traits.sectorSize ||
      length % traits.sectorSize ||
      start + length > size
    )
      throw invalid(`a partition needs a number below ${PARTITION_MINORS}, and whole sectors inside its loop device`);
    if (how === 'resize' && start !== present!.start) throw invalid(`${this.nameOf(number)} cannot be moved`);
    const isOverlapping = others.some((other) => start < other.start + other.length && other.start < start + length);
    if (isOverlapping || (how === 'add' && present))
      throw new StackError('EBUSY', `another partition has the number or the place of ${this.nameOf(number)}`);
    return [...others, { number, start, length }];
  }

  /** Makes the devices follow the list. */
  adopt(partitions: readonly Partition[] = []): void {
    for (const [number, known] of this.byNumber) {
      if (partitions.some((some) => some.number === number && some.start === known.disk.partition.start)) continue;
      known.unregister();
      this.byNumber.delete(number);
    }
    for (const partition of partitions) {
      const known = this.byNumber.get(partition.number);
      if (known) known.disk.partition = partition;
      else this.register(partition);
    }
  }

  private nameOf(number: number): string {
    return `${this.whole.kernelName}p${number}`;
  }

  private requireNumbers(): void {
    if (this.minor > MAX_LOOP_MINOR)
      throw new StackError('ENOSPC', `only loop devices up to ${IMAGE_MAJOR}:${MAX_LOOP_MINOR} can have partitions`);
  }

  private register(partition: Partition): void {
    const { whole } = this;
    const { number, start } = partition;
    const disk = new PartitionDisk(whole, partition);
    const source = `${whole.source()}p${number}`;
    const within = (places: Places): Places =>
      places.map((place) => ({ disk: place.disk, offset: place.offset + start, length: disk.partition.length }));
    const entry: Entry = {
      number: `${PARTITION_MAJOR}:${this.minor * PARTITION_MINORS + number}`,
      device: disk,
      kernelName: this.nameOf(number),
      source: () => source,
      places: () => within(whole.places!()),
      lastingPlaces: () => within(whole.lastingPlaces!()),
      beneath: () => whole.beneath!(),
      hold: () => {
        const release = whole.hold();
        disk.users++;
        return () => {
          disk.users--;
          return release();
        };
      },
    };
    this.byNumber.set(number, { disk, source, unregister: this.registry.register(entry, [source]) });
  }
}
