import { Unproven } from '../runtime/errors.js';
import type { FailStop } from '../runtime/invariant.js';
import type { LeaseGate } from '../runtime/lease-gate.js';
import type { Pipe } from '../runtime/pipe.js';
import type { BlockDevice, WriteKind, ZonedDisk } from './block-device.js';
import type { IoKind, Operation } from './forwarder.js';
import { Layer } from './layer.js';

const MAX_PROOFS = 16;

/**
 * A device of a table line. It takes no changes while that line's lease is in doubt, not even from background work, and
 * no request at all once a bug has stopped the line's device.
 */
export class Gated extends Layer {
  constructor(
    lower: BlockDevice,
    private readonly gate: LeaseGate,
    private readonly stop: FailStop,
  ) {
    super(lower);
  }

  override get failStop(): FailStop {
    return this.stop;
  }

  override read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.stop.error ? Promise.reject(this.stop.error) : this.lower.read(offset, into, pipe);
  }

  override write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const isLease = writeKind === 'lease' || writeKind === 'heartbeat';
    if (!isLease) return super.write(offset, data, writeKind);
    return this.send(() => this.lower.write(offset, data, writeKind));
  }

  /** Requests to zones do not come this way. */
  override async openZones(): Promise<ZonedDisk | undefined> {
    const zones = await super.openZones();
    if (!zones) return undefined;
    return {
      zoneBytes: zones.zoneBytes,
      device: zones.device,
      read: (offset, into) => this.send(() => zones.read(offset, into)),
      write: (offset, data, writeKind) => this.send(() => zones.write(offset, data, writeKind)),
      flush: () => this.send(() => zones.flush()),
      reset: (zone) => this.send(() => zones.reset(zone)),
      report: () => zones.report(),
      close: () => zones.close(),
    };
  }

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    // It asks at the last moment, since a change may have waited for a proof.
    const request = (): Promise<T> =>
      this.stop.error ? Promise.reject(this.stop.error) : operation(this.lower, offset);
    return kind === 'write' || kind === 'discard' ? this.change(request, MAX_PROOFS) : this.send(request);
  }

  /** A bug below must not pass for a failure of the disk. */
  private send<T>(request: () => Promise<T>): Promise<T> {
    if (this.stop.error) return Promise.reject(this.stop.error);
    return request().catch(this.stop.rethrow);
  }

  private change<T>(request: () => Promise<T>, proofs: number): Promise<T> {
    return this.gate.before(request).catch(async (error: unknown) => {
      if (!(error instanceof Unproven) || proofs === 0) throw this.stop.contain(error);
      await error.prove();
      return this.change(request, proofs - 1);
    });
  }
}
