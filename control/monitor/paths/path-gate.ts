import type { BlockDevice } from '../../../core/block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../../core/block/forwarder.js';
import { type Landmarks, Marked } from '../../../core/block/landmarks.js';
import type { Traffic } from '../../../core/block/traffic.js';
import { type Postponed, StackError } from '../../../core/runtime/errors.js';
import type { ReconnectingDevice } from '../../../core/transports/index.js';

/**
 * A path as tables see it. While it belongs to a map, only a connection that was shown to lead to the map's disk
 * carries requests, whatever a reload or a message says about the path.
 */
export class PathGate extends Forwarder implements BlockDevice {
  /** Undefined while the path is in no map. */
  trustedGeneration: number | undefined;
  readonly disk: Marked;

  constructor(
    readonly link: ReconnectingDevice,
    readonly traffic: Traffic,
  ) {
    super();
    this.disk = new Marked(link);
  }

  get landmarks(): Landmarks | undefined {
    return this.disk.landmarks;
  }

  get lossCount(): number {
    return this.link.lossCount;
  }

  get obstacle(): string | undefined {
    return this.link.obstacle;
  }

  get size(): number {
    return this.link.size;
  }

  get readOnly(): boolean {
    return this.link.readOnly;
  }

  get sectorSize(): number | undefined {
    return this.link.sectorSize;
  }

  get writesThrough(): boolean {
    return this.link.writesThrough;
  }

  get isTrusted(): boolean {
    return this.trustedGeneration === this.link.generation;
  }

  get postponement(): Postponed | undefined {
    return this.isOpen ? this.link.postponement : this.link.recentPostponement;
  }

  watchLoss(listener: (reason: string) => void): () => void {
    return this.link.watchLoss(listener);
  }

  activate(): Promise<void> {
    return this.isOpen ? this.link.activate() : this.refuse();
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    return this.isOpen ? this.traffic.count(kind, length, operation(this.disk, offset)) : this.refuse();
  }

  private get isOpen(): boolean {
    return this.trustedGeneration === undefined || this.isTrusted;
  }

  private refuse(): Promise<never> {
    return Promise.reject(new StackError('ENOTCONN', `${this.link.endpoint.label}: not yet known to be the same disk`));
  }
}
