import { Fact, Found } from '../../runtime/disk-calls.js';
import { StackError, Swapped } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';
import { SECTOR } from '../../runtime/units.js';
import type { Descriptor } from './descriptor.js';
import { failure, type FileFacts, nameOf } from './facts.js';

export interface FileHealthAlert {
  state: 'moved' | 'replaced' | 'deleted' | 'shortened';
  cause: string;
  next: string;
}

/** What must last for a restart to find a file. Its `identity` is enough for a user that follows it to each new name. */
export type Lasting = 'name' | 'identity' | 'nothing';

/**
 * Whether a restart would find what is written to an open image: under its name, and at its full length.
 *
 * - An image that was only moved loses nothing. A restart waits for it by name, so it stays in use, and is reported.
 * - One whose name leads to another file takes no writes until it is put back.
 * - One that was deleted or shortened never takes writes again. A write past the cut would turn the lost bytes into zeros.
 *   But one that we have only read may get its length back, as when it is copied over.
 */
export class Whereabouts {
  healthAlert: FileHealthAlert | undefined;
  /** What was at this byte and beyond may have been cut off. */
  cutAt = Infinity;
  /** Where the furthest write has ended. */
  private writtenTo = 0;
  private length: number;
  private readonly name: Buffer;
  /** What the last call filled in. It saves the next an allocation and a system call. */
  private spare: BigUint64Array | undefined;

  constructor(
    private readonly path: string,
    private readonly facts: FileFacts,
    readonly lasting: Lasting,
  ) {
    this.length = wholeSectors(facts.size);
    this.name = nameOf(path);
  }

  /** Why nothing may be written or flushed now. */
  get refusal(): StackError | undefined {
    const { healthAlert } = this;
    if (!healthAlert || healthAlert.state === 'moved') return undefined;
    const message = `${this.path}: ${healthAlert.cause}; ${healthAlert.next}`;
    return healthAlert.state === 'replaced' ? new Swapped(message) : new StackError('EIO', message);
  }

  /** With `syncs` it flushes first, in the same call, and resolves with the negative errno if that fails. */
  async look(file: Descriptor, syncs: boolean): Promise<number> {
    const facts = this.spare ?? new BigUint64Array(Fact.COUNT);
    this.spare = undefined;
    const expected = this.length;
    const found = await file.call(syncs ? 'flush' : 'read', (fd) =>
      native.onOwnThread.locate(fd, Number(syncs), this.name, facts),
    );
    if (found < 0 && !syncs) throw failure(this.path, found);
    if (found < 0) return found;
    this.spare = facts;
    this.compareLength(Number(facts[Fact.SIZE]), expected);
    if (this.lasting !== 'nothing' && this.cutAt === Infinity) this.healthAlert = this.healthAlertOf(found);
    return 0;
  }

  /** Whether a file of that length has lost nothing. */
  isWholeAt(bytes: number): boolean {
    return bytes >= this.length && this.cutAt === Infinity;
  }

  noteWrite(end: number): void {
    if (end > this.writtenTo) this.writtenTo = end;
  }

  /** Tells it the length that the file was last seen to have. */
  noteLength(bytes: number): void {
    this.compareLength(bytes, this.length);
    this.length = Math.max(this.length, wholeSectors(bytes));
  }

  /** The user says that the present length is right. */
  acceptLength(bytes: number): void {
    if (this.cutAt !== Infinity) this.healthAlert = undefined;
    this.cutAt = Infinity;
    this.writtenTo = 0;
    this.length = wholeSectors(bytes);
  }

  private compareLength(bytes: number, expected: number): void {
    if (this.writtenTo === 0 && this.cutAt !== Infinity && bytes >= this.length) return this.acceptLength(bytes);
    if (bytes >= expected || bytes >= this.cutAt) return;
    // One of our writes may have made it longer again, with zeros in place of the data.
    this.cutAt = bytes > this.writtenTo ? bytes : 0;
    this.healthAlert = {
      state: 'shortened',
      cause: `it was cut to ${bytes} bytes while in use`,
      next: 'remove what stands on it; restore the file, or create that again if the lost part was unused',
    };
  }

  private healthAlertOf(found: number): FileHealthAlert | undefined {
    if (found === Found.SAME) return undefined;
    // NFS and FUSE keep a deleted file under a hidden name until it is closed, so there a move proves nothing.
    const isElsewhere = found !== Found.UNLINKED && this.facts.kind !== 'remote';
    if (isElsewhere && this.lasting === 'identity') return undefined;
    if (isElsewhere && found === Found.NOTHING)
      return { state: 'moved', cause: 'its name no longer leads to it', next: 'move it back before the next restart' };
    if (found === Found.UNLINKED)
      return {
        state: 'deleted',
        cause: 'the file in use was deleted or replaced, and will be gone at a restart',
        next: 'copy out what you need while it can still be read, and then restart',
      };
    return {
      state: 'replaced',
      cause: 'its name no longer leads to the file in use, so a restart would not find what is written',
      next: 'put that file back under this name',
    };
  }
}

function wholeSectors(bytes: number): number {
  return bytes - (bytes % SECTOR);
}
