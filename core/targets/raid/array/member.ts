import {
  type BlockDevice,
  type Extent,
  isZero,
  KiB,
  MiB,
  readBytes,
  roundDown,
  SECTOR,
  type Traits,
  type WriteKind,
} from '../../../block/block-device.js';
import { Handle } from '../../../block/handle.js';
import { coalesced, Mutex } from '../../../runtime/async.js';
import { bestEffort } from '../../../runtime/dropped.js';
import { codeOf, isTransient, StackError } from '../../../runtime/errors.js';
import { rampingUp, stretches, walkAhead } from '../../../runtime/walk.js';
import type { LowerDevice } from '../../../target-api/target.js';

const MAX_OWED_BYTES = 16 * MiB;
const MAX_OWED_WRITES = 256;
const SAMPLES = 64;
const SAMPLE_BYTES = 64 * KiB;

export type Doing = 'read' | 'write' | 'flush' | 'sync';

export interface Fault {
  error: Error;
  doing: Doing;
}

/** A write to one member. Without data it writes zeros. */
export interface MemberWrite {
  member: Member;
  offset: number;
  length: number;
  data: Buffer | undefined;
  writeKind?: WriteKind | undefined;
  mayUnmap?: boolean;
}

/** For copying, which should leave a sparse member sparse. */
export function sparseWrite(member: Member, offset: number, data: Buffer): MemberWrite {
  return { member, offset, length: data.length, data: isZero(data) ? undefined : data, mayUnmap: true };
}

/** Positions count in the array's own space, and offsets in the member's. */
export class Member {
  /** Set while it is left out. */
  fault: Fault | undefined;
  /** It is right up to here. */
  validTo = Infinity;
  /** The same, as far as that is flushed. */
  savedTo = Infinity;
  /** It has caught up, and the metadata does not say so yet. */
  isUnrecorded = false;
  /** Past `validTo` it lacks only the regions that it missed. */
  catchesUp = false;
  /** It is read only if no other can be. */
  isAvoided = false;
  hasFailedRead = false;
  /** Nothing that it holds counts, and nothing on the disks says so. */
  isBlank = false;
  /** A sample has shown only zeros. One is taken only if it may be another disk. */
  looksEmpty = false;
  /** Its superblock lacks the last update, so in a tie another member is right. */
  isLagging = false;
  /** Its user has said that whatever it holds may be overwritten. */
  isReplaced = false;
  /** Counts the times that it was left out. */
  absences = 0;
  reads = 0;
  readonly losses: Handle;
  private readonly device: BlockDevice;
  /** Writes that failed while it could not be spared, oldest first. Reads see them. */
  private owed: MemberWrite[] = [];
  private readonly paying = new Mutex();

  /** Without `lower`, the table has a dash in its place. */
  constructor(
    readonly index: number,
    readonly lower: LowerDevice | undefined,
    private readonly start = 0,
  ) {
    this.device = lower?.device ?? ({ lossCount: 0 } as BlockDevice);
    this.losses = new Handle(this.device, 'until taken');
  }

  get traits(): Traits | undefined {
    return this.lower?.device.traits;
  }

  get isUp(): boolean {
    return this.lower !== undefined && !this.fault;
  }

  get isInSync(): boolean {
    return this.isUp && this.savedTo === Infinity;
  }

  /** What a status may say, since a new table or a restart would find the same. */
  get isRecordedInSync(): boolean {
    return this.isInSync && !this.isUnrecorded;
  }

  get owes(): boolean {
    return this.owed.length > 0;
  }

  get owedRanges(): [start: number, end: number][] {
    return this.owed.map(({ offset, length }) => [offset, offset + length]);
  }

  get owesTooMuch(): boolean {
    const bytes = this.owed.reduce((sum, { data }) => sum + (data?.length ?? 0), 0);
    return bytes >= MAX_OWED_BYTES || this.owed.length >= MAX_OWED_WRITES;
  }

  fallBehind(catchesUp: boolean, validTo = 0): void {
    this.catchesUp = catchesUp;
    this.validTo = validTo;
    this.savedTo = validTo;
  }

  startOver(): void {
    this.fallBehind(false);
    this.isBlank = true;
  }

  leave(fault: Fault): void {
    this.fallBehind(this.savedTo === Infinity || this.catchesUp);
    this.fault = fault;
    this.owed = [];
    this.absences++;
  }

  async read(offset: number, into: Buffer): Promise<void> {
    const { owed, absences } = this;
    this.reads++;
    try {
      await this.device.read(this.start + offset, into);
    } finally {
      this.reads--;
    }
    this.losses.requireNoLoss();
    if (absences !== this.absences && this.fault) throw this.fault.error;
    for (const memberWrite of owed) {
      const from = Math.max(offset, memberWrite.offset);
      const to = Math.min(offset + into.length, memberWrite.offset + memberWrite.length);
      if (from >= to) continue;
      if (memberWrite.data)
        memberWrite.data.copy(into, from - offset, from - memberWrite.offset, to - memberWrite.offset);
      else into.fill(0, from - offset, to - offset);
    }
  }

  async write(memberWrite: MemberWrite): Promise<void> {
    if (
      this.owed.some(
        ({ offset, length }) =>
          offset < memberWrite.offset + memberWrite.length && memberWrite.offset < offset + length,
      )
    )
      await (memberWrite.mayUnmap && !memberWrite.data ? this.supersede(memberWrite) : this.pay());
    await this.send(memberWrite);
  }

  /** One that was left out because it is full can return only once discards have made room on it. */
  async makeRoom(memberWrite: MemberWrite): Promise<void> {
    // It catches up on the range in any case.
    if (this.fault && !this.isBlank && codeOf(this.fault.error) === 'ENOSPC')
      await this.send(memberWrite).catch(bestEffort);
  }

  /** Rejects if the way to it is gone. A bad sector is no reason to leave it out. */
  async reach(): Promise<void> {
    await readBytes(this.device, this.start, SECTOR).catch(
      (error: Error) => isTransient(error) && Promise.reject(error),
    );
  }

  /** Sets `looksEmpty`, for a member of that size. */
  async sample(size: number): Promise<void> {
    const step = Math.max(SAMPLE_BYTES, roundDown(size / SAMPLES, SAMPLE_BYTES));
    const isEmpty = ([offset, end]: [number, number]): Promise<boolean> =>
      // What cannot be read does not look empty.
      readBytes(this.device, this.start + offset, Math.min(SAMPLE_BYTES, end - offset)).then(isZero, () => false);
    for await (const empty of walkAhead(stretches(0, size, step), rampingUp(SAMPLES), isEmpty)) if (!empty) return;
    this.looksEmpty = true;
  }

  /** Rejects unless it can take writes again. */
  async probe(): Promise<void> {
    await this.device.flush();
    await this.reach();
    if (this.device.readOnly) throw new StackError('EROFS', 'it is read-only');
  }

  flush(): Promise<void> {
    return this.losses.flush();
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.device.extents(this.start + offset, length);
  }

  owe(memberWrite: MemberWrite): void {
    this.owed = [...this.owed, { ...memberWrite, data: memberWrite.data && Buffer.from(memberWrite.data) }];
  }

  readonly pay = coalesced(() =>
    this.paying.run(async () => {
      for (let memberWrite: MemberWrite | undefined; (memberWrite = this.owed[0]);) {
        await this.send(memberWrite);
        this.owed = this.owed.filter((other) => other !== memberWrite);
      }
    }),
  );

  /** A discard must not wait for writes that need the room which it makes. */
  private supersede({ offset: start, length }: MemberWrite): Promise<void> {
    const partOfWrite = (memberWrite: MemberWrite, from: number, to: number): MemberWrite[] => {
      const data = memberWrite.data?.subarray(from - memberWrite.offset, to - memberWrite.offset);
      return from < to ? [{ ...memberWrite, offset: from, length: to - from, data }] : [];
    };
    return this.paying.run(async () => {
      this.owed = this.owed.flatMap((memberWrite) => [
        ...partOfWrite(memberWrite, memberWrite.offset, Math.min(start, memberWrite.offset + memberWrite.length)),
        ...partOfWrite(
          memberWrite,
          Math.max(start + length, memberWrite.offset),
          memberWrite.offset + memberWrite.length,
        ),
      ]);
    });
  }

  private async send({ offset, length, data, writeKind, mayUnmap = false }: MemberWrite): Promise<void> {
    if (data) await this.device.write(this.start + offset, data, writeKind);
    else await this.device.writeZeroes(this.start + offset, length, mayUnmap);
  }
}
