import type { BlockDevice } from '../../block/block-device.js';
import type { IoKind, Operation } from '../../block/forwarder.js';
import { Handle, type Heard } from '../../block/handle.js';
import { ignore, Signal } from '../../runtime/async.js';
import { LostWrites, StackError } from '../../runtime/errors.js';
import { InFlight } from '../../runtime/in-flight.js';
import type { Peer } from '../../runtime/peer.js';
import type { Pipe } from '../../runtime/pipe.js';
import { KiB, MiB } from '../../runtime/units.js';
import type { Written } from '../facts/index.js';
import type { Reach, Reachable, Refusal } from './claims.js';
import type { Contract, Writer } from './contract.js';
import { changes as isChange, type Request } from './gate.js';
import { isStateless, MappedDevice } from './mapped-device.js';
import type { WriteRight } from './sole-writer.js';

/** A smaller write is cheaper to copy. */
const MIN_LENT_BYTES = 64 * KiB;
const ZEROING_STEP_BYTES = MiB;

function clientHasGone(): StackError {
  return new StackError('ESHUTDOWN', 'its client has gone');
}

/** A target with state zeroes in its own way, and its lease keeps other hosts out meanwhile. */
function writesZerosOut(device: BlockDevice): boolean {
  if (!(device instanceof MappedDevice) || !device.live) return false;
  const { targets, segments, dependencies } = device.live;
  if (targets.some((target) => target.writesZerosOut)) return true;
  return segments.every(isStateless) && [...dependencies.values()].some((lower) => writesZerosOut(lower.device));
}

/** What a client has opened: a mapped device, or a disk. */
export interface Opened extends Reachable, Written {
  readonly device: BlockDevice;
  readonly heard: Heard;
  readonly writeRight?: WriteRight | undefined;
}

/** A device as one client sees it: NBD, a node, a mount or an attachment. */
export class ClientHandle extends Handle implements Writer {
  private readonly requests = new InFlight<Request>();
  private readonly ended = new Signal();
  private readonly crashLossesHeard = new WeakSet<object>();
  /** All that it has changed since its last flush lies in this range. */
  private hull: { start: number; end: number } | undefined;
  private changes = 0;
  private hasWritten = false;
  private isClosed = false;
  private hasBeenRefused = false;

  constructor(
    private readonly opened: Opened,
    private readonly peer: Peer,
    private readonly contract: Contract,
  ) {
    super(opened.device, 'once', opened.heard);
  }

  override read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.forward('read', offset, into.length, (device, at) => device.read(at, into, pipe?.emptied()));
  }

  /** Zeros that have to be written out take long, and must not go on once the client has gone. */
  override writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.forward('write', offset, length, async (device, at) => {
      if (length <= ZEROING_STEP_BYTES || !writesZerosOut(this.lower)) return device.writeZeroes(at, length, mayUnmap);
      for (let done = 0; done < length; done += ZEROING_STEP_BYTES) {
        if (this.isClosed) throw clientHasGone();
        await device.writeZeroes(at + done, Math.min(ZEROING_STEP_BYTES, length - done), mayUnmap);
      }
    });
  }

  override async flush(): Promise<void> {
    const { changes, opened, contract } = this;
    const isQuiet = this.unfinished().length === 0;
    try {
      await super.flush();
    } catch (error) {
      // One error is enough for all that has been lost so far.
      if (error instanceof LostWrites && !this.isClosed) contract.tellOfCrash(opened, this.peer, this.crashLossesHeard);
      contract.reviewLosses();
      throw error;
    }
    if (isQuiet && changes === this.changes) this.forgetChanges();
    if (!this.isClosed && contract.tellOfCrash(opened, this.peer, this.crashLossesHeard)) throw new LostWrites();
  }

  /** The client will take this news to be about the writes that were acknowledged before it. */
  override takeLoss(): boolean {
    const hasLoss = super.takeLoss();
    if (hasLoss) for (const request of this.requests.values()) request.mustRepeat = request.kind === 'write';
    return hasLoss;
  }

  override takePayload(offset: number, length: number): Buffer {
    const { contract, opened } = this;
    const isWorthIt =
      length >= MIN_LENT_BYTES && contract.keepsPlainly(opened, { start: offset, end: offset + length });
    return (isWorthIt ? contract.rings.pool.lend(length) : undefined) ?? super.takePayload(offset, length);
  }

  override returnPayload(payload: Buffer): void {
    if (payload.length < MIN_LENT_BYTES || !this.contract.rings.pool.takeBack(payload)) super.returnPayload(payload);
  }

  changed(): Reach[] {
    return this.hull ? this.opened.reach(this.hull) : [];
  }

  /** Resolves once its requests to a disk have ended. */
  async idle(): Promise<void> {
    while (this.requests.size > 0) await this.ended.wait();
  }

  override close(): void {
    super.close();
    this.isClosed = true;
    const { lower, opened, contract } = this;
    const changed = this.changed();
    const unfinished = this.unfinished().map(({ offset, length }) => ({ start: offset, end: offset + length }));
    this.forgetChanges();
    if (lower instanceof MappedDevice)
      for (const request of this.requests.values()) if (!request.isOrphan) this.orphan(lower, request);
    if (changed.length === 0) return;
    contract.abandon(opened, changed, unfinished);
    // So that little is left to lose. A failure waits for the next opener.
    if (lower instanceof MappedDevice && !lower.suspended && !contract.isStopping) lower.flush().catch(ignore);
  }

  protected override forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    const { lower } = this;
    const request: Request = { kind, offset, length, turn: undefined, isOrphan: false, refusal: undefined };
    if (kind === 'write' || kind === 'discard') {
      // A durable write that was lost is made again, and by then another host may have written there.
      if (this.isClosed) return Promise.reject(clientHasGone());
      const { orphans } = this.contract;
      const earlier = orphans.isEmpty
        ? undefined
        : orphans.inTheWayOf(this.opened, { start: offset, end: offset + length });
      if (earlier) return earlier.then(() => this.forward(kind, offset, length, operation));
      if (!this.hasWritten) this.contract.rings.losses.noteWriter(this.peer);
      this.hasWritten = true;
      this.noteChange(offset, offset + length);
      request.refusal = this.refusalOf;
    }
    if (lower instanceof MappedDevice) return lower.serve(request, operation, this.requests);
    const refusal = request.refusal?.(request);
    if (refusal) return Promise.reject(refusal.error);
    const id = this.requests.add(request);
    return operation(lower, offset).finally(() => {
      this.requests.delete(id);
      this.ended.notify();
    });
  }

  private orphan({ gate }: MappedDevice, request: Request): void {
    const range = { start: request.offset, end: request.offset + request.length };
    if (isChange(request)) request.onEnd = this.contract.orphans.add(this.opened.reach(range));
    gate.adopt(request);
  }

  private unfinished(): Request[] {
    return this.requests.values().filter(isChange);
  }

  private noteChange(start: number, end: number): void {
    if (!this.hull) this.contract.writers.add(this);
    const hull = (this.hull ??= { start, end });
    hull.start = Math.min(hull.start, start);
    hull.end = Math.max(hull.end, end);
    this.changes++;
  }

  private forgetChanges(): void {
    this.hull = undefined;
    this.contract.writers.delete(this);
  }

  private readonly refusalOf = ({ offset, length }: Request): Refusal | undefined => {
    const { opened, contract, peer } = this;
    if (!contract.watchesWrites && !opened.writeRight?.isContested) return undefined;
    const range = { start: offset, end: offset + length };
    const refusal = contract.claims.refusalOf(opened, range, peer.id) ?? opened.writeRight?.refusal();
    // Most clients show only the errno.
    if (refusal && !refusal.isChanging && !this.hasBeenRefused) {
      this.hasBeenRefused = true;
      contract.log.warn(`${opened.name()}: a write is refused: ${refusal.error.message}`);
    }
    if (!refusal) contract.noteWrite(opened, range);
    return refusal;
  };
}
