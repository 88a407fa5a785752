import {
  type HardwareHandler,
  type LateSectors,
  type PathDevice,
  roundDown,
  type WriteKind,
} from '../../../../core/block/block-device.js';
import { type IoKind, type Operation } from '../../../../core/block/forwarder.js';
import { type Landmarks, Marked } from '../../../../core/block/landmarks.js';
import { Layer } from '../../../../core/block/layer.js';
import type { Traffic } from '../../../../core/block/traffic.js';
import { inParts } from '../../../../core/protocols/initiator/splitting.js';
import { type TryAgain, StackError } from '../../../../core/runtime/errors.js';
import type { Pipe } from '../../../../core/runtime/pipe.js';
import type { ReconnectingDevice } from '../../../../core/transports/index.js';

/** No connection has this number, so the path carries nothing until it has been checked again. */
export const UNCHECKED = -1;
/** A page, which is also the largest sector. */
const SMALLEST_LIMIT = 4096;

/**
 * A path as tables see it. While it belongs to a map, only a connection that was shown to lead to the map's disk
 * carries requests, whatever a reload or a message says about the path.
 */
export class PathGate extends Layer implements PathDevice {
  /** Undefined while the path is in no map. */
  trustedGeneration: number | undefined;
  /** Longer reads and writes are cut into parts. */
  maxRequestBytes = Infinity;
  readonly disk: Marked;

  constructor(
    readonly link: ReconnectingDevice,
    readonly traffic: Traffic,
  ) {
    super(link);
    this.disk = new Marked(link);
  }

  get landmarks(): Landmarks | undefined {
    return this.disk.landmarks;
  }

  get generation(): number {
    return this.link.generation;
  }

  get isTrusted(): boolean {
    return this.trustedGeneration === this.link.generation;
  }

  get tryAgain(): TryAgain | undefined {
    return this.isOpen ? this.link.tryAgain : this.link.recentTryAgain;
  }

  watchLoss(listener: (reason: string) => void): () => void {
    return this.link.watchLoss(listener);
  }

  allowLate(start: number, end: number, late: LateSectors): void {
    this.disk.allowLate(start, end, late);
  }

  isServed(handler: HardwareHandler): Promise<boolean> {
    return this.isOpen ? this.link.isServed(handler) : this.refuse();
  }

  activate(handler: HardwareHandler): Promise<void> {
    return this.isOpen ? this.link.activate(handler) : this.refuse();
  }

  override read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    if (into.length <= this.maxRequestBytes) return super.read(offset, into, pipe);
    return inParts(into, this.partBytes, (from, part) => super.read(offset + from, part));
  }

  override write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    if (data.length <= this.maxRequestBytes) return super.write(offset, data, writeKind);
    return inParts(data, this.partBytes, (from, part) => super.write(offset + from, part, writeKind));
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    return this.isOpen ? this.traffic.count(kind, length, operation(this.disk, offset)) : this.refuse();
  }

  private get partBytes(): number {
    return Math.max(SMALLEST_LIMIT, roundDown(this.maxRequestBytes, SMALLEST_LIMIT));
  }

  private get isOpen(): boolean {
    return this.trustedGeneration === undefined || this.isTrusted;
  }

  private refuse(): Promise<never> {
    return Promise.reject(new StackError('ENOTCONN', `${this.link.endpoint.label}: not yet known to be the same disk`));
  }
}
