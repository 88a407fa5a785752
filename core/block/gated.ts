import { Unproven } from '../runtime/errors.js';
import type { LeaseGate } from '../runtime/lease-gate.js';
import type { BlockDevice, WriteKind } from './block-device.js';
import type { IoKind, Operation } from './forwarder.js';
import { Layer } from './layer.js';

const MAX_PROOFS = 16;

/** A device of a table line. It takes no changes while that line's lease is in doubt, not even from background work. */
export class Gated extends Layer {
  constructor(
    lower: BlockDevice,
    private readonly gate: LeaseGate,
  ) {
    super(lower);
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.lower.read(offset, into);
  }

  override write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const isLease = writeKind === 'lease' || writeKind === 'heartbeat';
    return isLease ? this.lower.write(offset, data, writeKind) : super.write(offset, data, writeKind);
  }

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (kind !== 'write' && kind !== 'discard') return operation(this.lower, offset);
    return this.change(() => operation(this.lower, offset), MAX_PROOFS);
  }

  private change<T>(request: () => Promise<T>, proofs: number): Promise<T> {
    return this.gate.before(request).catch(async (error: unknown) => {
      if (!(error instanceof Unproven) || proofs === 0) throw error;
      await error.prove();
      return this.change(request, proofs - 1);
    });
  }
}
