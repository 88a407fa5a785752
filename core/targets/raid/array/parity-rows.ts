import { KiB, MiB, partOf, roundDown, roundUp, type WriteKind } from '../../../block/block-device.js';
import { inParts } from '../../../block/parts.js';
import { readSteady } from '../../../block/steady-read.js';
import { type ParityLayout, recoverCells, weightedSum } from '../../../formats/raid/index.js';
import { allFinished } from '../../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../../runtime/buffer-pool.js';
import { isTransient, StackError } from '../../../runtime/errors.js';
import { type Member, type MemberWrite, sparseWrite } from './member.js';
import type { Faults, MemberSet } from './member-set.js';
import { type Change, differingBytes, halfOf, type Mending, type Scheme, Unrecoverable } from './scheme.js';

const MISMATCH_UNIT = 4 * KiB;
const MAX_BAND_BYTES = 256 * KiB;
const ZEROS = Buffer.alloc(MAX_BAND_BYTES);

/** The same range of every member, within one row. Its cells are the data in order, then the parities. */
class Band {
  readonly members: Member[];
  readonly weights: Uint8Array[];
  /** Nothing that is read for it gets written, so one read of each cell is enough. */
  isOnlyRead = false;
  private readonly borrowed: Buffer[] = [];

  constructor(
    readonly memberSet: MemberSet,
    layout: ParityLayout,
    readonly start: number,
    readonly end: number,
  ) {
    const { members, weights } = layout.rowAt(start);
    this.members = members.map((index) => memberSet.state.members[index]!);
    this.weights = weights;
  }

  holds(cell: number): boolean {
    return this.memberSet.state.holds(this.members[cell]!, this.start, this.end);
  }

  borrow(): Buffer {
    return this.borrowed[this.borrowed.push(takeBuffer(this.end - this.start)) - 1]!;
  }

  release(): void {
    for (const buffer of this.borrowed) returnBuffer(buffer);
  }

  paritiesOf(data: Buffer[]): Buffer[] {
    return this.weights.map((weights) => {
      const parity = this.borrow();
      weightedSum(data, weights, parity);
      return parity;
    });
  }
}

/** raid4, raid5 and raid6. */
export class ParityRows implements Scheme {
  readonly hasParity = true;
  readonly stepBytes: number;
  private readonly rowBytes: number;
  private readonly bandBytes: number;
  private readonly dataCells: number[];

  constructor(
    private readonly layout: ParityLayout,
    private readonly isReadOnly: boolean,
  ) {
    this.rowBytes = layout.chunk * layout.dataCells;
    this.bandBytes = Math.min(layout.chunk, MAX_BAND_BYTES);
    this.stepBytes = Math.max(4 * KiB, 2 ** Math.floor(Math.log2(MiB / layout.members)));
    this.dataCells = [...Array(layout.dataCells).keys()];
  }

  survives(has: (member: number) => boolean): boolean {
    return this.layout.survives(has);
  }

  spanOf(offset: number, length: number): [number, number] {
    const { chunk } = this.layout;
    const rowStart = Math.floor(offset / this.rowBytes) * chunk;
    if ((offset % chunk) + length <= chunk) return [rowStart + (offset % chunk), rowStart + (offset % chunk) + length];
    return [rowStart, Math.ceil((offset + length) / this.rowBytes) * chunk];
  }

  read(memberSet: MemberSet, offset: number, into: Buffer): Promise<void> {
    return inParts(offset, offset + into.length, this.bandBytes, (from, to) =>
      this.readPart(memberSet, from, partOf(into, from - offset, to - from)),
    );
  }

  write(memberSet: MemberSet, change: Change): Promise<void> {
    const { rowBytes } = this;
    const { offset, length, data } = change;
    const first = roundUp(offset, rowBytes);
    const last = roundDown(offset + length, rowBytes);
    const writeRows = (from: number, to: number): Promise<void> =>
      inParts(from, to, rowBytes, (start, end) => this.writeRow(memberSet, change, start, end));
    if (data || first >= last) return writeRows(offset, offset + length);
    // The parity of zeros is zeros.
    const [start, end] = this.spanOf(first, last - first);
    this.requireMendable(memberSet, start, end);
    const zeros = memberSet.state.members.map((member) => ({ ...change, member, offset: start, length: end - start }));
    const ends = [
      offset < first && writeRows(offset, first),
      last < offset + length && writeRows(last, offset + length),
    ];
    return allFinished([memberSet.write(zeros), ...ends.filter((work) => work !== false)]);
  }

  async mend(memberSet: MemberSet, from: number, to: number, how: Mending): Promise<number> {
    let mismatched = 0;
    await inParts(from, to, this.bandBytes, (start, end) =>
      this.inBand(memberSet, start, end, async (band) => {
        if (how !== 'recover' && (await this.agrees(band))) return;
        const { dataCells } = this.layout;
        const data = await this.gather(band, this.dataCells);
        const right = [...data, ...band.paritiesOf(data)];
        const memberWrites: MemberWrite[] = [];
        let differing = 0;
        for (const [cell, member] of band.members.entries()) {
          let isWrong = !band.holds(cell);
          if (!isWrong && cell >= dataCells && how !== 'recover') {
            const found = band.borrow();
            const isRead = (await this.readCells(band, start, [[cell, found]])).length === 0;
            const bytes = isRead ? differingBytes(right[cell]!, found, MISMATCH_UNIT) : 0;
            differing = Math.max(differing, bytes);
            isWrong = !isRead || (bytes > 0 && how === 'repair');
          }
          if (isWrong) memberWrites.push(sparseWrite(member, start, right[cell]!));
        }
        mismatched += differing;
        await memberSet.write(memberWrites, 'sync');
      }),
    );
    return mismatched;
  }

  /** A row whose parity is right needs no second read. */
  private async agrees(band: Band): Promise<boolean> {
    if (!band.members.every((_, cell) => band.holds(cell))) return false;
    const cells = band.members.map(() => band.borrow());
    const reads = await Promise.allSettled(band.members.map((member, cell) => member.read(band.start, cells[cell]!)));
    if (reads.some(({ status }) => status === 'rejected')) return false;
    const { dataCells } = this.layout;
    return band.paritiesOf(cells.slice(0, dataCells)).every((parity, i) => parity.equals(cells[dataCells + i]!));
  }

  private async inBand(
    memberSet: MemberSet,
    start: number,
    end: number,
    work: (band: Band) => Promise<void>,
  ): Promise<void> {
    const band = new Band(memberSet, this.layout, start, end);
    await work(band).finally(() => band.release());
  }

  private async readPart(memberSet: MemberSet, offset: number, into: Buffer): Promise<void> {
    const { state } = memberSet;
    const [start, end] = this.spanOf(offset, into.length);
    const cell = Math.floor((offset % this.rowBytes) / this.layout.chunk);
    const member = state.members[this.layout.rowAt(start).members[cell]!]!;
    try {
      const writes = state.lock.whenFree(start, end);
      if (writes) await writes;
      if (state.holds(member, start, end)) return await member.read(start, into);
    } catch {
      // Read again below, where it is known what became of each cell.
    }
    const { sectorSize } = state;
    const from = roundDown(start, sectorSize);
    const to = roundUp(end, sectorSize);
    await state.lock.hold(from, to, () =>
      this.inBand(memberSet, from, to, async (band) => {
        await memberSet.reviewLosses();
        band.isOnlyRead = true;
        (await this.gather(band, [cell]))[cell]!.copy(into, 0, start - from);
      }),
    );
  }

  /** `from` and `to` lie in one row. The columns in which the same cells change make a band. */
  private async writeRow(memberSet: MemberSet, change: Change, from: number, to: number): Promise<void> {
    const { chunk } = this.layout;
    const rowOffset = roundDown(from, this.rowBytes);
    const rowStart = (rowOffset / this.rowBytes) * chunk;
    const cuts = [...new Set([0, from % chunk, to % chunk, chunk])].sort((one, other) => one - other);
    const bands = cuts.slice(1).flatMap((end, i) => {
      const offsetOf = (cell: number, column: number): number => rowOffset + cell * chunk + column;
      const cells = this.dataCells.filter((cell) => offsetOf(cell, cuts[i]!) >= from && offsetOf(cell, end) <= to);
      if (cells.length === 0) return [];
      return inParts(cuts[i]!, end, this.bandBytes, (first, last) => {
        const dataOf = (cell: number): Buffer =>
          partOf(change.data ?? ZEROS, change.data ? offsetOf(cell, first) - change.offset : 0, last - first);
        return this.inBand(memberSet, rowStart + first, rowStart + last, (band) =>
          this.writeBand(band, cells, cells.map(dataOf), change.writeKind),
        );
      });
    });
    await (bands.length === 1 ? bands[0] : allFinished(bands));
  }

  private async writeBand(
    band: Band,
    cells: number[],
    data: Buffer[],
    writeKind: WriteKind | undefined,
  ): Promise<void> {
    const { memberSet, start, end, members } = band;
    this.requireMendable(memberSet, start, end);
    const others = this.dataCells.filter((cell) => !cells.includes(cell));
    let parities =
      others.length > cells.length + band.weights.length && (await this.updatedParities(band, cells, data));
    if (!parities) {
      const row = others.length > 0 ? await this.gather(band, others) : [];
      cells.forEach((cell, i) => (row[cell] = data[i]!));
      parities = band.paritiesOf(row);
    }
    const takers = [...cells.map((cell) => members[cell]!), ...members.slice(this.layout.dataCells)];
    await memberSet.write(
      [...data, ...parities].map((bytes, i) => ({
        member: takers[i]!,
        offset: start,
        length: end - start,
        data: bytes,
        writeKind,
      })),
    );
  }

  /** From the old data and parities, which is fewer reads in a wide row. False if those cannot be had. */
  private async updatedParities(band: Band, cells: number[], data: Buffer[]): Promise<Buffer[] | false> {
    const needed = [...cells, ...band.weights.map((_, i) => this.layout.dataCells + i)];
    if (!band.memberSet.state.isSettled(band.start, band.end) || !needed.every((cell) => band.holds(cell)))
      return false;
    const old = needed.map(() => band.borrow());
    const reads = needed.map((cell, i) => readSteady(band.members[cell]!, band.start, old[i]!));
    if ((await Promise.allSettled(reads)).some(({ status }) => status === 'rejected')) return false;
    return band.weights.map((weights, i) => {
      const parity = band.borrow();
      const own = cells.map((cell) => weights[cell]!);
      weightedSum(
        [...data, ...old.slice(0, cells.length), old[cells.length + i]!],
        Uint8Array.of(...own, ...own, 1),
        parity,
      );
      return parity;
    });
  }

  /** A write there would be acknowledged, and could not be read. A row that lacks only its parity has all its data. */
  private requireMendable({ state }: MemberSet, start: number, end: number): void {
    if (!state.torn.overlaps(start, end)) return;
    const lacking = state.members.filter((member) => !state.holds(member, start, end));
    const { chunk, dataCells } = this.layout;
    for (let row = roundDown(start, chunk); row < end && lacking.length > 0; row += chunk) {
      const holders = this.layout.rowAt(row).members.slice(0, dataCells);
      if (lacking.some(({ index }) => holders.includes(index))) throw new Unrecoverable();
    }
  }

  /** Resolves with the data cells, of which at least the `wanted` are filled. */
  private async gather(band: Band, wanted: number[]): Promise<Buffer[]> {
    const cells = band.members.map(() => band.borrow());
    await this.fill(band, band.start, cells, wanted);
    return cells.slice(0, this.layout.dataCells);
  }

  private async fill(band: Band, start: number, cells: Buffer[], wanted: number[]): Promise<void> {
    const { memberSet, members } = band;
    const { length } = cells[0]!;
    const holds = (cell: number): boolean => memberSet.state.holds(members[cell]!, start, start + length);
    const read = (some: number[]): Promise<[number, Error][]> =>
      this.readCells(
        band,
        start,
        some.filter(holds).map((cell) => [cell, cells[cell]!]),
      );
    const rest = [...cells.keys()].filter((cell) => !wanted.includes(cell));
    const lacking = wanted.filter((cell) => !holds(cell));
    const failures = await read(wanted);
    if (lacking.length + failures.length === 0) return;
    lacking.push(...rest.filter((cell) => !holds(cell)));
    failures.push(...(await read(rest)));
    if (memberSet.state.torn.overlaps(start, start + length)) throw failures[0]?.[1] ?? new Unrecoverable();
    const missing = [...lacking, ...failures.map(([cell]) => cell)];
    if (missing.length > this.layout.parities) {
      const outage = failures.find(([, error]) => isTransient(error));
      const half = halfOf(length, memberSet.state.sectorSize);
      if (outage ?? half === 0)
        throw (outage ?? failures[0])?.[1] ?? new StackError('EIO', 'too many members are missing');
      await this.fill(
        band,
        start,
        cells.map((cell) => cell.subarray(0, half)),
        wanted,
      );
      return this.fill(
        band,
        start + half,
        cells.map((cell) => cell.subarray(half)),
        wanted,
      );
    }
    recoverCells(cells, band.weights.at(-1)!, missing);
    const bad = failures.filter(([cell, error]) => cell < this.layout.dataCells && !isTransient(error));
    if (bad.length > 0 && band.isOnlyRead) {
      band.isOnlyRead = false;
      return this.fill(band, start, cells, wanted);
    }
    if (!this.isReadOnly) await memberSet.write(bad.map(([cell]) => sparseWrite(members[cell]!, start, cells[cell]!)));
  }

  /** Resolves with the cells that failed. */
  private async readCells(
    { memberSet, members, isOnlyRead }: Band,
    start: number,
    wanted: [number, Buffer][],
  ): Promise<[number, Error][]> {
    const failures: [number, Error][] = [];
    const read = (member: Member, into: Buffer): Promise<void> =>
      isOnlyRead ? member.read(start, into) : readSteady(member, start, into);
    await Promise.all(
      wanted.map(([cell, into]) => read(members[cell]!, into).catch((error: Error) => failures.push([cell, error]))),
    );
    const gone: Faults = new Map(
      failures.flatMap(([cell, error]) => (isTransient(error) ? [[members[cell]!, { error, doing: 'read' }]] : [])),
    );
    if (gone.size > 0) await memberSet.leaveOut(gone);
    return failures;
  }
}
