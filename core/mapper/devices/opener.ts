import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { Outage, StackError } from '../../runtime/errors.js';
import type { Request } from './gate.js';
import type { MappedDevice } from './mapped-device.js';

/** A device as one client sees it. */
export class Opener extends Forwarder {
  private readonly requests = new Set<Request>();
  private seenLosses: number;

  constructor(private readonly device: MappedDevice) {
    super();
    // What was lost before any client came was no client's.
    if (!device.hasHadClient) device.reportedLosses = device.lossCount;
    device.hasHadClient = true;
    this.seenLosses = device.reportedLosses;
  }

  /** Each client hears of a loss once, and so does the next to come if nobody has. */
  override async flush(): Promise<void> {
    const { device } = this;
    let hasLoss;
    try {
      await super.flush();
    } finally {
      const { lossCount } = device;
      hasLoss = lossCount !== this.seenLosses;
      device.reportedLosses = this.seenLosses = lossCount;
      // The client will take this news to be about the writes that were acknowledged before it.
      if (hasLoss) for (const request of this.requests) request.mustRepeat = request.kind === 'write';
    }
    if (hasLoss) throw new Outage('writes that were not yet flushed have been lost; write them again');
  }

  /** The client has gone. */
  abandon(): void {
    for (const request of this.requests) this.device.gate.adopt(request);
    this.requests.clear();
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    if (this.device.metadataUsers > 0 && (kind === 'write' || kind === 'discard'))
      return Promise.reject(new StackError('EPERM', 'another device keeps its metadata here; remove that first'));
    return this.device.serve({ kind, offset, length, turn: undefined, isOrphan: false }, operation, this.requests);
  }
}
