import type { BlockDevice } from '../../block/block-device.js';
import { isTransient, Outage, SecondWriter } from '../../runtime/errors.js';
import { findSuperblock, readCopy, type Superblock } from '../records/superblock.js';

/** Shows from the superblocks that the device still holds this volume, and that nobody else has opened it. */
export class Witness {
  /** Of the last superblock that is surely on the device. */
  generation: number;

  constructor(
    private readonly device: BlockDevice,
    private readonly opened: Superblock,
    private readonly epoch: () => number,
  ) {
    this.generation = opened.generation;
  }

  readonly testify = async (): Promise<void> => {
    const { generation, opened } = this;
    // One bad sector must not stop a volume that has three more copies.
    const copy = await readCopy(this.device, 0).catch((error: Error) =>
      isTransient(error) ? Promise.reject(error) : undefined,
    );
    const isCurrent = copy?.volumeId === opened.volumeId && copy.generation >= generation;
    const newest = isCurrent ? copy : (await findSuperblock(this.device))?.newest;
    if (newest?.volumeId !== opened.volumeId)
      throw new Outage(newest ? 'it now holds another volume' : 'it no longer holds a volume');
    // Each writer begins with a checkpoint.
    if (newest.epoch !== this.epoch() && newest.generation > opened.generation) throw new SecondWriter();
    if (newest.generation < generation) throw new Outage('it now holds an older copy of the volume');
  };
}
