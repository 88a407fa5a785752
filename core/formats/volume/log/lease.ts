import type { BlockDevice } from '../../../block/block-device.js';
import { coalesced } from '../../../runtime/async.js';
import type { Clock } from '../../../runtime/environment.js';
import { isPassing, Outage, SecondWriter } from '../../../runtime/errors.js';
import { findSuperblock, readCopy, type Superblock } from '../records/superblock.js';

const LEASE_MS = 1000;

/** Shows, about once a second, that the device still holds this volume and that nobody else has opened it. */
export class Lease {
  private readonly generationAtOpen: number;
  /** Of the last superblock that is surely on the device. */
  generation: number;
  private end = 0;

  constructor(
    private readonly device: BlockDevice,
    private readonly opened: Superblock,
    private readonly epoch: () => number,
    private readonly clock: Clock,
  ) {
    this.generation = this.generationAtOpen = opened.generation;
  }

  get hasEnded(): boolean {
    return this.clock.now() >= this.end;
  }

  expire(): void {
    this.end = 0;
  }

  readonly renew = coalesced(async () => {
    if (!this.hasEnded) return;
    const [asked, { generation }] = [this.clock.now(), this];
    // One bad sector must not stop a volume that has three more copies.
    const copy = await readCopy(this.device, 0).catch((error: Error) =>
      isPassing(error) ? Promise.reject(error) : undefined,
    );
    const isCurrent = copy?.volumeId === this.opened.volumeId && copy.generation >= generation;
    const newest = isCurrent ? copy : (await findSuperblock(this.device))?.newest;
    if (newest?.volumeId !== this.opened.volumeId)
      throw new Outage(newest ? 'it now holds another volume' : 'it no longer holds a volume');
    // A writer on another host shows itself by the checkpoint that it makes on opening.
    if (newest.epoch !== this.epoch() && newest.generation > this.generationAtOpen) throw new SecondWriter();
    if (newest.generation < generation) throw new Outage('it now holds an older copy of the volume');
    this.end = asked + LEASE_MS;
  });
}
