import { type BlockIo, type Extent, partOf, type WriteKind } from '../../block/block-device.js';
import { inParts } from '../../block/parts.js';
import { RangeLock } from '../../block/range-lock.js';
import { UNMAPPED } from '../../formats/zoned/index.js';
import { coalesced, Mutex } from '../../runtime/async.js';
import { StackError } from '../../runtime/errors.js';
import type { InTurn, Party } from '../../runtime/turns.js';
import { AT_ONCE, mergeIntoBuffer, moveToSequential, type Moving } from './reclaim.js';
import type { Zones } from './zones.js';

/** The device that the zones make. It takes whole blocks. */
export class Chunks implements BlockIo {
  /** Set at each request of a client. */
  hasClient = false;
  /** Requests hold their range. Whatever changes the zones of a chunk holds all of it. */
  private readonly lock = new RangeLock();
  private readonly reclaims = new Mutex();

  constructor(
    readonly zones: Zones,
    private readonly zoneBytes: number,
    private readonly owner: {
      /** Makes a commit, or with nothing to commit a flush. */
      save(): Promise<void>;
      onChange(): void;
    },
  ) {}

  read(offset: number, into: Buffer): Promise<void> {
    const { zones } = this;
    return this.inChunks(offset, into.length, (chunk, at, start, end) =>
      this.lock.hold(start, end, () =>
        zones.with(zones.metadata.zonesOf(chunk), (held) =>
          zones.read(held, at, partOf(into, start - offset, end - start)),
        ),
      ),
    );
  }

  async write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    if (this.zones.metadata.isCrowded) await this.flush();
    await this.inChunks(offset, data.length, async (chunk, at, start, end) => {
      const attempt = (): Promise<boolean> =>
        this.tryWrite(chunk, at, partOf(data, start - offset, end - start), writeKind);
      if (await this.lock.hold(start, end, attempt)) return;
      const attemptWithZone = async (): Promise<boolean> =>
        (await attempt()) || ((await this.provide(chunk, at)) && attempt());
      while (!(await this.holding(chunk, attemptWithZone))) await this.makeRoom();
    }).finally(() => this.owner.onChange());
  }

  writeZeroes(offset: number, length: number): Promise<void> {
    return this.discard(offset, length);
  }

  async discard(offset: number, length: number): Promise<void> {
    const { zones } = this;
    await this.inChunks(offset, length, async (chunk, at, start, end) => {
      if (zones.metadata.isCrowded) await this.flush();
      await this.holding(chunk, () =>
        zones.with(zones.metadata.zonesOf(chunk), async (held) => {
          for (const each of held) zones.mark(each, at, at + end - start, false);
          if (held.length === 0 || held.some(({ valid }) => !valid.isEmpty)) return;
          zones.metadata.assign(chunk, UNMAPPED);
          zones.buffered.delete(chunk);
          for (const each of held) zones.release(each);
        }),
      );
    }).finally(() => this.owner.onChange());
  }

  readonly flush = coalesced(() => this.owner.save());

  async extents(offset: number, length: number): Promise<Extent[]> {
    const { zoneBytes } = this;
    const [data] = this.zones.metadata.zonesOf(Math.floor(offset / zoneBytes));
    return [{ length: Math.min(length, zoneBytes - (offset % zoneBytes)), hole: data === UNMAPPED }];
  }

  /** Frees one conventional zone, and resolves with false if that would take the last sequential zones. */
  reclaimOne(mayGoOn: () => boolean, party: Party): Promise<boolean> {
    const { zones } = this;
    return this.reclaims.run(async () => {
      const chunk = [...zones.buffered].find((other) => zones.spare > 0 || this.hasBuffer(other));
      if (chunk === undefined) return false;
      const inTurn: InTurn = (write) => (this.isMoveAwaited(chunk) ? write() : party.inTurn(write));
      const hasMoved = await this.move(chunk, { mayGoOn, inTurn });
      if (hasMoved) await inTurn(this.flush);
      return hasMoved;
    });
  }

  /** Resolves once no request is under way. */
  exclusively<T>(work: () => Promise<T>): Promise<T> {
    return this.lock.hold(0, Infinity, work);
  }

  private hasBuffer(chunk: number): boolean {
    return this.zones.metadata.zonesOf(chunk)[1] !== UNMAPPED;
  }

  /** Whether a client waits for the chunk, or may wait for its zone. */
  private isMoveAwaited(chunk: number): boolean {
    const start = chunk * this.zoneBytes;
    return this.zones.free.conventional.length === 0 || this.lock.isAwaited(start, start + this.zoneBytes);
  }

  private inChunks(
    offset: number,
    length: number,
    work: (chunk: number, at: number, start: number, end: number) => Promise<void>,
  ): Promise<void> {
    const { zoneBytes } = this;
    this.hasClient = true;
    return inParts(offset, offset + length, zoneBytes, (start, end) =>
      work(Math.floor(start / zoneBytes), start % zoneBytes, start, end),
    );
  }

  private holding<T>(chunk: number, work: () => Promise<T>): Promise<T> {
    return this.lock.hold(chunk * this.zoneBytes, (chunk + 1) * this.zoneBytes, work);
  }

  private move(chunk: number, moving: Moving): Promise<boolean> {
    return this.holding(
      chunk,
      async () => !this.zones.buffered.has(chunk) || moveToSequential(this.zones, chunk, moving),
    );
  }

  /** False if the chunk has no zone that takes it. */
  private tryWrite(chunk: number, at: number, data: Buffer, writeKind: WriteKind | undefined): Promise<boolean> {
    const { zones } = this;
    return zones.with(zones.metadata.zonesOf(chunk), async (held) => {
      const taker = held.find(({ zone }) => zones.takes(zone, at));
      if (!taker) return false;
      await zones.write(taker.zone, at, data, writeKind);
      for (const each of held) zones.mark(each, at, at + data.length, each === taker);
      if (zones.buffered.delete(chunk)) zones.buffered.add(chunk);
      return true;
    });
  }

  /** A chunk that is written from its start gets a sequential zone at once. */
  private async provide(chunk: number, at: number): Promise<boolean> {
    const { zones } = this;
    const [data] = zones.metadata.zonesOf(chunk);
    const kind = data === UNMAPPED && at === 0 && zones.spare > 0 ? 'sequential' : 'conventional';
    const zone = await zones.take(kind);
    if (zone === undefined) return false;
    if (data === UNMAPPED) zones.metadata.assign(chunk, zone);
    else zones.metadata.assign(chunk, data, zone);
    if (kind === 'conventional') zones.buffered.add(chunk);
    return true;
  }

  /** There are more zones than chunks. So if none is free, some chunk has two, and can do with one. */
  private makeRoom(): Promise<void> {
    const { zones } = this;
    return this.reclaims.run(async () => {
      if (zones.free.conventional.length > 0) return;
      if (zones.released.length === 0) {
        const candidates = [...zones.buffered];
        const hasRoom = zones.free.sequential.length > 0;
        const chunk =
          (zones.spare > 0 ? undefined : candidates.find((other) => this.hasBuffer(other))) ?? candidates[0];
        if (chunk === undefined) return this.exclusively(async () => this.requireSomeZone());
        if (hasRoom) await this.move(chunk, AT_ONCE);
        else if (this.hasBuffer(chunk)) await this.holding(chunk, () => mergeIntoBuffer(zones, chunk));
        else return this.exclusively(async () => this.requireSomeZone());
      }
      await this.flush();
    });
  }

  /** A zone that was being handed out is with its chunk by now. */
  private requireSomeZone(): void {
    const { free, released, buffered } = this.zones;
    const canMove =
      free.sequential.length > 0 ? buffered.size > 0 : [...buffered].some((chunk) => this.hasBuffer(chunk));
    if (free.conventional.length + released.length === 0 && !canMove)
      throw new StackError('ENOSPC', 'no zone is left to write to');
  }
}
