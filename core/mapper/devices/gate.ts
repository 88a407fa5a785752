import { KiB, MiB } from '../../block/block-device.js';
import type { IoKind } from '../../block/forwarder.js';
import { type HeldRange, RangeLock } from '../../block/range-lock.js';
import { Signal } from '../../runtime/async.js';
import { StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { Refusal } from './claims.js';

/** Past this, new requests wait at the gate, where a client that gives up leaves nothing behind. */
const MAX_ORPHAN_BYTES = 256 * MiB;
const MIN_ORPHAN_BYTES = 64 * KiB;

export interface Request {
  readonly kind: IoKind;
  readonly offset: number;
  readonly length: number;
  /** Its place among the overlapping changes that had to wait. */
  turn: HeldRange | undefined;
  /** Its client has gone. */
  isOrphan: boolean;
  /** For an orphan. */
  onEnd?: () => void;
  /** Set if a part of this write may have been lost, and no later flush would say so. */
  mustRepeat?: boolean;
  /** Set for a client's change. It is asked when the request's turn has come. */
  refusal: ((request: Request) => Refusal | undefined) | undefined;
}

export function changes({ kind }: Request): boolean {
  return kind === 'write' || kind === 'discard';
}

function costOf({ kind, length }: Request): number {
  return Math.max(MIN_ORPHAN_BYTES, kind === 'read' || kind === 'write' ? Math.min(length, 32 * MiB) : 0);
}

/**
 * Where the requests of a device wait.
 *
 * - Changes that waited together and overlap go on one at a time, in the order of their arrival.
 * - An orphan that waits here is dropped. If it is further down, newer requests to its range wait until it has ended.
 */
export class Gate {
  private isShut = false;
  /** Nothing waits for the gate to open any more. */
  private isFinal = false;
  private orphanBytes = 0;
  private readonly order = new RangeLock();
  private readonly changed = new Signal();

  /** Whether any request may simply go on. */
  get isClear(): boolean {
    return !this.isShut && this.order.isEmpty && this.orphanBytes <= MAX_ORPHAN_BYTES;
  }

  /** At the end a flush gets through: it changes no byte, and the layers above need it to close. */
  holds({ kind }: Request): boolean {
    return this.isShut && !(this.isFinal && kind === 'flush');
  }

  setShut(isShut: boolean): void {
    this.isShut = isShut;
    this.changed.notify();
  }

  failHeld(): void {
    this.isFinal = true;
    this.changed.notify();
  }

  async pass(request: Request): Promise<void> {
    const { offset, length } = request;
    let earlier = request.turn ? request.turn.granted : this.order.whenFree(offset, offset + length);
    if (changes(request) && (earlier || this.isShut)) request.turn ??= this.order.acquire(offset, offset + length);
    void earlier?.then(() => {
      earlier = undefined;
      return this.changed.notify();
    });
    for (; ; await this.changed.wait()) {
      if (request.isOrphan) throw new StackError('ESHUTDOWN', 'its client has gone');
      if (this.isFinal && this.holds(request)) throw new StackError('ESHUTDOWN', 'the device closed while suspended');
      if (!earlier && !this.holds(request) && this.orphanBytes <= MAX_ORPHAN_BYTES) return;
    }
  }

  adopt(request: Request): void {
    invariant(!request.isOrphan, 'a request lost its client twice');
    request.isOrphan = true;
    this.orphanBytes += costOf(request);
    if (changes(request)) request.turn ??= this.order.acquire(request.offset, request.offset + request.length);
    this.changed.notify();
  }

  /** Call when a request has ended. */
  leave(request: Request): void {
    if (request.turn) this.order.release(request.turn);
    if (!request.isOrphan) return;
    invariant(request.turn || !changes(request), 'newer requests did not wait for an orphan');
    request.onEnd?.();
    this.orphanBytes -= costOf(request);
    this.changed.notify();
  }
}
