// QEMU's way of claiming an image. Each user takes shared OFD locks on single bytes: 100 + N for each right N that it uses,
// and 200 + N for each that it forbids to others. Then it looks for others' locks on the opposite bytes.
import { ignore, Mutex } from '../../runtime/async.js';
import { EAGAIN, ENOLCK, ENOTSUP, EINVAL } from '../../runtime/disk-calls.js';
import { secondFailure } from '../../runtime/dropped.js';
import { settlesWithin, sleep, systemClock } from '../../runtime/environment.js';
import { StackError } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';
import { Lock } from '../../runtime/syscalls.js';
import type { Descriptor } from './descriptor.js';
import { failure, type FileFacts } from './facts.js';

const READS = 100;
const WRITES = 101;
const RESIZES = 103;
const FORBIDS_WRITES = 201;
const FORBIDS_RESIZING = 203;
/** Ours: a gateway has found no stranger, and has kept them out since. */
const GATEWAY_WRITES = 250;

/** A file system without locks answers so. Nobody else can lock its files either. */
const NO_LOCKS: readonly number[] = [-ENOLCK, -ENOTSUP, -EINVAL];
const LOWERING_MS = 1000;
/** udev takes a shared `flock` while it probes a disk, which it does whenever a writer has closed it. */
const PROBING_MS = { block: 5000, file: 2000 };
const RETRY_MS = 20;

/**
 * - `sole`: tables, paths and tools. They also take `flock`, which keeps udev from probing what they write.
 * - `loop`: the same without `flock`, since cryptsetup and sfdisk take that on the file of a loop device.
 * - `gateway`: shares the file with other gateways, and with no other writer.
 */
export type LockKind = 'sole' | 'loop' | 'gateway';

/** The lock of one open file, until that is closed. A reader keeps writers out, and a writer all who mind a writer. */
export class ImageLock {
  isWriting = false;
  /** Set for a restart. It is then never lowered. */
  isKept = false;
  private writers = 0;
  private readonly turn = new Mutex();

  constructor(
    private file: Descriptor,
    private readonly place: FileFacts['kind'],
    readonly kind: LockKind,
  ) {}

  /** Rejects with EBUSY if another is in the way. The caller then closes the file. */
  async take(writes: boolean): Promise<void> {
    await (this.kind === 'gateway' ? this.takeAsGateway(writes) : this.takeAlone(writes));
    this.isWriting = writes;
  }

  /** Makes it a writer's lock. If that is refused, it stays a reader's. */
  raise(): Promise<void> {
    return this.turn.run(async () => {
      if (this.isWriting) return;
      try {
        await this.take(true);
      } catch (error) {
        await this.stopWriting().catch(secondFailure);
        throw error;
      }
    });
  }

  get hasWriters(): boolean {
    return this.writers > 0;
  }

  /** Counts one writer, until the returned function is called. After the last, readers are let in again. */
  addWriter(): () => Promise<void> {
    this.writers++;
    return async () => {
      this.writers--;
      const lowering = this.turn.run(async () => {
        if (this.isWriting && !this.hasWriters && !this.isKept) await this.stopWriting();
      });
      // A lock that stays too strong harms no data, so a file that hangs is not waited for.
      await settlesWithin(systemClock, LOWERING_MS, lowering.catch(ignore));
    };
  }

  /** Takes a reader's lock on another descriptor of the file, before the present one is closed. */
  moveTo(file: Descriptor): Promise<void> {
    return this.turn.run(async () => {
      await new ImageLock(file, this.place, this.kind).take(false);
      this.file = file;
    });
  }

  private async takeAlone(writes: boolean): Promise<void> {
    // First, since of two that come at once it lets exactly one pass.
    await this.flock(writes ? 'exclusive' : 'shared');
    const wanted = [READS, FORBIDS_WRITES, FORBIDS_RESIZING, ...(writes ? [WRITES] : [])];
    const others = await this.lockBytes(wanted, [], [WRITES, RESIZES, FORBIDS_WRITES]);
    if (others.has(WRITES) || others.has(RESIZES) || (writes && others.has(FORBIDS_WRITES))) throw this.refusal();
  }

  /** Gateways leave `READS` alone. Every other user takes it, which tells a stranger's locks from a gateway's. */
  private async takeAsGateway(writes: boolean): Promise<void> {
    const wanted = [FORBIDS_WRITES, FORBIDS_RESIZING, ...(writes ? [WRITES] : [])];
    const others = await this.lockBytes(wanted, [], [READS, WRITES, RESIZES, FORBIDS_WRITES, GATEWAY_WRITES]);
    const mayBeStranger = others.has(READS) && !others.has(GATEWAY_WRITES);
    const isInTheWay = others.has(WRITES) || (writes && others.has(FORBIDS_WRITES));
    if (others.has(RESIZES) || (mayBeStranger && isInTheWay)) throw this.refusal();
    if (writes) await this.lockBytes([GATEWAY_WRITES], [], []);
  }

  private async stopWriting(): Promise<void> {
    this.isWriting = false;
    await this.lockBytes([], [WRITES], []);
    await this.flock('shared');
  }

  /** NFS makes `flock` a lock on every byte, which other readers would take for a writer's. */
  private async flock(mode: keyof typeof Lock): Promise<void> {
    if (this.kind !== 'sole' || this.place === 'remote') return;
    const deadline = systemClock.now() + PROBING_MS[this.place === 'block' ? 'block' : 'file'];
    while (!(await this.tryFlock(mode))) {
      if (mode === 'shared' || systemClock.now() > deadline || !(await this.mayBeProbed())) throw this.refusal();
      if (await this.tryFlock(mode)) return; // A failure drops the shared lock, which would hold up a rival in turn.
      await sleep(systemClock, RETRY_MS);
    }
  }

  private async tryFlock(mode: keyof typeof Lock): Promise<boolean> {
    return (await this.file.call('read', (fd) => native.onOwnThread.flock(fd, Lock[mode]))) !== -EAGAIN;
  }

  /** Whether those in the way hold no more than a shared `flock`. */
  private async mayBeProbed(): Promise<boolean> {
    return (await this.lockBytes([], [], [READS])).size === 0 && this.tryFlock('shared');
  }

  /** Resolves with those of `probed` that another holds. */
  private async lockBytes(taken: number[], released: number[], probed: number[]): Promise<Set<number>> {
    const mask = await this.file.call('read', (fd) =>
      native.onOwnThread.lockBytes(fd, Buffer.from(taken), Buffer.from(released), Buffer.from(probed)),
    );
    if (mask >= 0) return new Set(probed.filter((_, index) => mask & (1 << index)));
    if (mask === -EAGAIN) throw this.refusal();
    if (!NO_LOCKS.includes(mask)) throw failure(`${this.file.path}: cannot lock it`, mask);
    return new Set();
  }

  private refusal(): StackError {
    return new StackError(
      'EBUSY',
      `${this.file.path}: another process has it locked; stop the QEMU, daemon, gateway or tool that uses it, or detach its loop device`,
    );
  }
}
