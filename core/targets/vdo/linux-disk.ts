// A read-only table may stand on a volume of ours, or on one that Linux wrote. That shows only when it goes live.
import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { factsOf } from '../../block/handle.js';
import { DmVdo, isDmVdo } from '../../formats/dm-vdo/index.js';
import { defaultCodecs } from '../../volume/index.js';
import { settlesWithin } from '../../runtime/environment.js';
import { isTransient, StackError } from '../../runtime/errors.js';
import { type MemoryAccount, memoryOf } from '../../runtime/memory.js';
import type { Arguments } from '../../target-api/arguments.js';
import type { Target, TargetContext, HealthAlert } from '../../target-api/target.js';
import type { VdoLine } from './table-line.js';

const COUNT_WAIT_MS = 2000;

export async function requireNoLinuxDisk(device: BlockDevice): Promise<void> {
  if (!(await isDmVdo(device))) return;
  throw new StackError(
    'EROFS',
    'Linux\'s dm-vdo wrote this disk, so it is never written here; load the table with --readonly, or convert the disk with "dmstack vdo import DISK NEW-DISK"',
  );
}

export class ReadOnlyVdo extends Forwarder implements Target {
  readonly lossCount = 0;
  private readonly memory: MemoryAccount;
  private linux: DmVdo | undefined;
  /** None count as free until the first status has had the map read. */
  private freeBlocks = 0;
  private counting: Promise<void> | undefined;

  constructor(
    private readonly own: Target,
    private readonly line: VdoLine,
    private readonly context: TargetContext,
  ) {
    super();
    this.memory = memoryOf(context).open();
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.linux ?? this.own, offset);
  }

  table(): string {
    return this.line.text;
  }

  saved(): string {
    return this.line.savedText;
  }

  async beforeStatus(): Promise<void> {
    if (!this.linux) return;
    this.counting ??= this.linux.countFreeBlocks().then(
      (free) => void (this.freeBlocks = free),
      (error: Error) => void (isTransient(error) && (this.counting = undefined)),
    );
    await settlesWithin(this.context.clock, COUNT_WAIT_MS, this.counting);
  }

  status(): string {
    const { storage, physicalBlocks } = this.line;
    if (!this.linux) return this.own.status();
    return `${storage.number} read-only - closed offline ${Math.max(0, physicalBlocks - this.freeBlocks)} ${physicalBlocks}`;
  }

  get contentKey(): string | undefined {
    return this.ours?.contentKey;
  }

  settings(): unknown {
    return this.ours?.settings?.();
  }

  healthAlert(): HealthAlert | undefined {
    return this.ours?.healthAlert?.();
  }

  async message(words: Arguments): Promise<string | void> {
    if (this.linux)
      throw new StackError('ENOTSUP', "a disk of Linux's dm-vdo takes no messages, and has no statistics here");
    return this.own.message?.(words);
  }

  async prepare(): Promise<void> {
    const { line, context } = this;
    if (!(await isDmVdo(line.storage.device))) return this.own.prepare?.();
    this.linux = await DmVdo.open(line.storage.device, defaultCodecs().unpackLz4, this.memory);
    const facts = factsOf(line.storage.device);
    const id = `dm-vdo disk ${this.linux.layout.nonce.toString(16)}`;
    facts.require({ id });
    if (this.linux.size !== context.length)
      throw new StackError(
        'EIO',
        `the dm-vdo disk has ${this.linux.size / SECTOR} logical sectors; give the line that length`,
      );
    await facts.note({ id });
    if (this.linux.layout.hasCrashed)
      context.log.info('Linux did not stop this disk cleanly; its journal was replayed in memory');
  }

  async beforeResume(): Promise<void> {
    await this.ours?.beforeResume?.();
  }

  async suspend(noflush: boolean): Promise<void> {
    await this.ours?.suspend?.(noflush);
  }

  resume(): void {
    this.ours?.resume?.();
  }

  close(): void {
    this.memory.close();
  }

  get ours(): Target | undefined {
    return this.linux ? undefined : this.own;
  }
}
