// The mapped devices that loop devices lie on.
//
// - The loop device is a client of its device, so it cannot write where a table has a claim, and it keeps the device open.
// - After a restart it takes only the same device, and only if no other writer has had that meanwhile.
import type { BlockIo } from '../../../core/block/block-device.js';
import { type MappedDevice, type Mapper, nameOfDevice } from '../../../core/mapper/index.js';
import type { OpenExport } from '../../../core/protocols/nbd/index.js';
import { NotOurs, Outage } from '../../../core/runtime/errors.js';
import type { HealthAlert } from '../../../core/target-api/target.js';
import { MAPPED_PREFIX } from '../../state/index.js';
import type { Backing, LoopDisk, LoopRecord } from './loop-disk.js';

export class DeviceBacking implements Backing {
  readonly io: BlockIo;
  private opened: OpenExport | undefined;

  /** The device must have a live table. */
  constructor(
    readonly device: MappedDevice,
    mapper: Mapper,
    minor: number,
  ) {
    this.opened = mapper.open(device.name, { id: `/dev/loop${minor}` })!;
    // Each user of the loop device follows the losses with a handle of its own.
    this.opened.handle.reporting = 'never';
    this.io = this.opened.handle;
  }

  /** After a restart. */
  static async openAgain(disk: LoopDisk, mapper: Mapper, minor: number): Promise<DeviceBacking> {
    const { file, token } = disk.record;
    const name = file.slice(MAPPED_PREFIX.length);
    await mapper.provider?.provide(name);
    const device = mapper.named(name);
    if (!device?.live || device.isComingUp) throw new Outage(`${file} is not back`);
    if (token !== undefined && token !== tokenOf(device))
      throw new NotOurs(`${file} is not the device that was attached`);
    if (token !== undefined && !disk.record.isOvertaken && mapper.contract.handovers.markOf(device))
      await disk.noteOvertaken();
    if (disk.record.isOvertaken) throw new NotOurs(`another writer has had ${file}`);
    return new DeviceBacking(device, mapper, minor);
  }

  get unit(): number {
    return this.device.traits.sectorSize;
  }

  get bytes(): number {
    return this.device.size;
  }

  /** It is not the device's own name, since to the device all that comes through the loop is a client's. */
  get key(): string {
    return `loop on ${nameOfDevice(this.device)}`;
  }

  get name(): string {
    return `/dev/dm-${this.device.minor}`;
  }

  get healthAlert(): HealthAlert | undefined {
    if (!this.device.removed) return undefined;
    return { state: 'down', cause: `${this.device.name} was closed under it`, next: 'detach it, and attach it again' };
  }

  lastingNames(): string[] {
    return [this.key];
  }

  whereabouts(): Pick<LoopRecord, 'file' | 'token'> | undefined {
    return this.device.removed ? undefined : { file: MAPPED_PREFIX + this.device.name, token: tokenOf(this.device) };
  }

  /** The device flushes what a client leaves. */
  async close(): Promise<void> {
    this.opened?.close();
    this.opened = undefined;
  }
}

/** stack.ini may give a volume's name to another. */
function tokenOf(device: MappedDevice): string {
  const volume = device.live?.segments[0]?.type === 'vdo' ? device.identity : undefined;
  return volume ?? nameOfDevice(device);
}
