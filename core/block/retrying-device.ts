import { type Clock, sleep } from '../runtime/environment.js';
import { codeOf, Damage, isDamage, messageOf, Outage, reworded } from '../runtime/errors.js';
import { type BlockDevice, KiB, MiB, readBytes, roundDown, SECTOR } from './block-device.js';
import type { IoKind, Operation } from './forwarder.js';
import { Layer } from './layer.js';

const BLOCK = 4 * KiB;
const PAUSE_MS = 250;
/** A read is given up after so many rounds in which the disk did not answer. */
const MAX_SILENT_ROUNDS = 20;
/** A block is bad once it has failed for so long, and so often in a row, while the disk answered on both sides of it. */
const BAD_AFTER_MS = 3000;
const BAD_AFTER_ROUNDS = 3;
/** Only near ones count: the other half of a device may be another disk. */
const WITNESS_DISTANCES = [0, 64 * KiB, MiB];
const MAX_REMEMBERED_BLOCKS = 65_536;

/** A part of a read, within one block. */
interface Part {
  offset: number;
  into: Buffer;
}

/**
 * For work that can wait, and that acts on what it cannot read: checks, repairs and imports. A local disk says EIO both for a
 * bad sector and while its cable is out. Here a read outlasts a short outage, and only a bad sector gives `Damage`.
 *
 * A gateway's EIO stays an outage however long it lasts, since the storage behind it may lack only that range for now.
 * With `trustsGateway`, the user has ruled that out.
 */
export class RetryingDevice extends Layer {
  private readonly badBlocks = new Set<number>();

  constructor(
    lower: BlockDevice,
    private readonly clock: Clock,
    private readonly trustsGateway = false,
  ) {
    super(lower);
  }

  override async read(offset: number, into: Buffer): Promise<void> {
    for (let round = 0; ; round++) {
      if (this.badBlocks.size > 0) this.requireNoneBad(partsOf(offset, into));
      const failure = await this.attempt({ offset, into });
      if (!failure) return;
      const mayBeMedium = this.trustsGateway || !(failure instanceof Outage);
      if (mayBeMedium && (await this.readsInParts(partsOf(offset, into)))) return;
      if (round === MAX_SILENT_ROUNDS) throw unknown(offset, failure);
      await sleep(this.clock, PAUSE_MS);
    }
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.lower, offset);
  }

  /** Resolves with the failure, if it is one that could be a bad sector or an outage. */
  private attempt({ offset, into }: Part): Promise<Error | undefined> {
    return this.lower.read(offset, into).then(
      () => undefined,
      (error: Error) => {
        if (isDamage(error)) throw error;
        if (codeOf(error) !== 'EIO') throw unknown(offset, error);
        return error;
      },
    );
  }

  /** Resolves with false if the disk does not answer, and rejects if a part is bad. */
  private async readsInParts(parts: Part[]): Promise<boolean> {
    const began = this.clock.now();
    for (let round = 0; await this.answersAround(parts); round++) {
      if (round >= BAD_AFTER_ROUNDS && this.clock.now() - began >= BAD_AFTER_MS) {
        if (this.badBlocks.size >= MAX_REMEMBERED_BLOCKS) this.badBlocks.clear();
        for (const { offset } of parts) this.badBlocks.add(offset);
        this.requireNoneBad(parts);
      }
      if (round > 0) await sleep(this.clock, PAUSE_MS);
      const failing: Part[] = [];
      for (const part of parts) if (await this.attempt(part)) failing.push(part);
      if (failing.length === 0) return true;
      parts = failing;
    }
    return false;
  }

  private async answersAround(parts: Part[]): Promise<boolean> {
    const before = roundDown(parts[0]!.offset, BLOCK) - BLOCK;
    const after = roundDown(parts.at(-1)!.offset, BLOCK) + BLOCK;
    const sides = [WITNESS_DISTANCES.map((by) => before - by), WITNESS_DISTANCES.map((by) => after + by)]
      .map((places) => places.filter((place) => place >= 0 && place < this.size))
      .filter((places) => places.length > 0);
    for (const places of sides) if (!(await this.answersAtAny(places))) return false;
    return sides.length > 0;
  }

  private async answersAtAny(places: number[]): Promise<boolean> {
    for (const place of places) if (await readBytes(this.lower, place, SECTOR).then(Boolean, isDamage)) return true;
    return false;
  }

  private requireNoneBad(parts: Part[]): void {
    const bad = parts.find(({ offset }) => this.badBlocks.has(offset));
    if (bad) throw new Damage(`the disk has a bad sector near byte ${bad.offset}`, 'ENODATA');
  }
}

function partsOf(start: number, into: Buffer): Part[] {
  const parts: Part[] = [];
  for (let offset = start, end; offset < start + into.length; offset = end) {
    end = Math.min(start + into.length, roundDown(offset, BLOCK) + BLOCK);
    parts.push({ offset, into: into.subarray(offset - start, end - start) });
  }
  return parts;
}

function unknown(offset: number, error: Error): Error {
  const fix = 'run this again once the disk answers, or on a copy that ddrescue has made';
  return reworded(error, `byte ${offset} could not be read (${messageOf(error)}), so its state is unknown; ${fix}`);
}
