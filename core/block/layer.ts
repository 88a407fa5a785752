import type { FailStop } from '../runtime/invariant.js';
import type { BlockDevice, Traits, ZonedDisk } from './block-device.js';
import { Forwarder } from './forwarder.js';

/** The base of a device on top of one other, which it is like in every way that it does not override. */
export abstract class Layer<Lower extends BlockDevice = BlockDevice> extends Forwarder implements BlockDevice {
  constructor(readonly lower: Lower) {
    super();
  }

  get size(): number {
    return this.lower.size;
  }

  get readOnly(): boolean {
    return this.lower.readOnly;
  }

  get traits(): Traits {
    return this.lower.traits;
  }

  get lossCount(): number {
    return this.lower.lossCount;
  }

  get obstacle(): string | undefined {
    return this.lower.obstacle;
  }

  get failStop(): FailStop | undefined {
    return this.lower.failStop;
  }

  async openZones(): Promise<ZonedDisk | undefined> {
    return this.lower.openZones?.();
  }
}
