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
import { coalesced, ignore, Mutex } from '../../../runtime/async.js';
import { codeOf, isPassing, StackError } from '../../../runtime/errors.js';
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
export interface Piece {
  member: Member;
  offset: number;
  length: number;
  data: Buffer | undefined;
  writeKind?: WriteKind | undefined;
  mayUnmap?: boolean;
}

/** For copying, which should leave a sparse member sparse. */
export function sparsePiece(member: Member, offset: number, data: Buffer): Piece {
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
  /** It has caught up, and the ledger does not say so yet. */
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
  private owed: Piece[] = [];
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
    [this.catchesUp, this.validTo, this.savedTo] = [catchesUp, validTo, validTo];
  }

  startOver(): void {
    this.fallBehind(false);
    this.isBlank = true;
  }

  leave(fault: Fault): void {
    this.fallBehind(this.savedTo === Infinity || this.catchesUp);
    [this.fault, this.owed] = [fault, []];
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
    for (const piece of owed) {
      const [from, to] = [Math.max(offset, piece.offset), Math.min(offset + into.length, piece.offset + piece.length)];
      if (from >= to) continue;
      if (piece.data) piece.data.copy(into, from - offset, from - piece.offset, to - piece.offset);
      else into.fill(0, from - offset, to - offset);
    }
  }

  async write(piece: Piece): Promise<void> {
    if (this.owed.some(({ offset, length }) => offset < piece.offset + piece.length && piece.offset < offset + length))
      await (piece.mayUnmap && !piece.data ? this.supersede(piece) : this.pay());
    await this.send(piece);
  }

  /** One that was left out because it is full can return only once discards have made room on it. */
  async makeRoom(piece: Piece): Promise<void> {
    // It catches up on the range in any case.
    if (this.fault && !this.isBlank && codeOf(this.fault.error) === 'ENOSPC') await this.send(piece).catch(ignore);
  }

  /** Rejects if the way to it is gone. A bad sector is no reason to leave it out. */
  async reach(): Promise<void> {
    await readBytes(this.device, this.start, SECTOR).catch((error: Error) => isPassing(error) && Promise.reject(error));
  }

  /** Sets `looksEmpty`, for a member of that size. */
  async sample(size: number): Promise<void> {
    const step = Math.max(SAMPLE_BYTES, roundDown(size / SAMPLES, SAMPLE_BYTES));
    for (let offset = 0; offset < size; offset += step) {
      const length = Math.min(SAMPLE_BYTES, size - offset);
      if (!(await readBytes(this.device, this.start + offset, length).then(isZero, () => false))) return;
    }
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

  owe(piece: Piece): void {
    this.owed = [...this.owed, { ...piece, data: piece.data && Buffer.from(piece.data) }];
  }

  readonly pay = coalesced(() =>
    this.paying.run(async () => {
      for (let piece: Piece | undefined; (piece = this.owed[0]);) {
        await this.send(piece);
        this.owed = this.owed.filter((other) => other !== piece);
      }
    }),
  );

  /** A discard must not wait for writes that need the room which it makes. */
  private supersede({ offset: start, length }: Piece): Promise<void> {
    const partOfPiece = (piece: Piece, from: number, to: number): Piece[] => {
      const data = piece.data?.subarray(from - piece.offset, to - piece.offset);
      return from < to ? [{ ...piece, offset: from, length: to - from, data }] : [];
    };
    return this.paying.run(async () => {
      this.owed = this.owed.flatMap((piece) => [
        ...partOfPiece(piece, piece.offset, Math.min(start, piece.offset + piece.length)),
        ...partOfPiece(piece, Math.max(start + length, piece.offset), piece.offset + piece.length),
      ]);
    });
  }

  private async send({ offset, length, data, writeKind, mayUnmap = false }: Piece): Promise<void> {
    if (data) await this.device.write(this.start + offset, data, writeKind);
    else await this.device.writeZeroes(this.start + offset, length, mayUnmap);
  }
}
