import type { DeviceProvider, Intent, MappedDevice } from '../../../core/mapper/index.js';
import { at, codeOf, invalid, messageOf, StackError } from '../../../core/runtime/errors.js';
import { isDiskDevice, splitDiskName } from '../../../core/target-api/disk-names.js';
import { volumeOf } from '../../../core/targets/index.js';
import type { DiskListing } from '../../../core/volume/index.js';
import type { DiskAnswer, DiskRequest, DiskRequests } from '../../ioctl/codec/disk-requests.js';
import { statusItem, type StatusItem } from '../../system/text/status.js';
import { DiskCommands } from './disk-commands.js';
import { DiskDevices, type DiskSite } from './disk-devices.js';
import type { RetryLoop } from './retry-loop.js';

const ASKS: ReadonlySet<string> = new Set<DiskRequest['ask']>([
  ...(['list', 'create', 'resize', 'rename', 'destroy', 'snapshot', 'clone', 'rollback'] as const),
  ...(['send', 'changes', 'stage', 'confirm', 'publish', 'abandon', 'absent'] as const),
]);

function hasDisks({ live }: MappedDevice): boolean {
  return live?.segments.length === 1 && Boolean(volumeOf(live.segments[0]!.target)?.disks.catalog.byId.size);
}

/** The named disks of all volumes, whether stack.ini or a table has made those. */
export class NamedDisks implements DeviceProvider {
  private readonly byVolume = new Map<MappedDevice, DiskDevices>();

  constructor(private readonly site: DiskSite) {}

  retryLoops(): RetryLoop[] {
    return [...this.byVolume.values()].map(({ retryLoop }) => retryLoop);
  }

  kick(): void {
    const { mapper } = this.site;
    for (const [device, { retryLoop }] of this.byVolume)
      if (device.removed && this.byVolume.delete(device)) void retryLoop.stop();
    if (mapper.contract.isStopping) return;
    for (const device of mapper.devices()) if (hasDisks(device)) this.devicesOf(device);
    for (const retryLoop of this.retryLoops()) retryLoop.kick();
  }

  tick(): void {
    for (const devices of this.byVolume.values()) {
      devices.dropAbandoned();
      const problem = devices.retryLoop.news();
      if (problem)
        this.site.mapper.environment.log.warn(`${devices.device.name}: a disk is not served: ${problem.message}`);
    }
  }

  status(): StatusItem[] {
    return [...this.byVolume].flatMap(([{ name, removed }, { retryLoop }]) =>
      retryLoop.problem && !removed
        ? statusItem('service', `disks of ${name}`, retryLoop.healthAlert(name, 'remove the device that is in its way'))
        : [],
    );
  }

  /** Takes the part of `Persistence`. Returns whether the device is a disk, of which nothing is recorded. */
  record(device: MappedDevice, change: Partial<Intent>): boolean {
    const own = this.byVolume.get(device);
    own?.recordVolume(change);
    if (own && change.removeWhenClosed === false) own.retryLoop.kick();
    const owner = isDiskDevice(device) ? [...this.byVolume.values()].find((devices) => devices.has(device)) : undefined;
    owner?.record(device, change);
    return owner !== undefined;
  }

  names(): string[] {
    return [...this.byVolume].flatMap(([{ name }, { volume }]) =>
      (volume?.disks.all() ?? []).flatMap((disk) =>
        ['disk', 'snapshot'].includes(disk.row.kind) ? `${name}/${disk.name}` : [],
      ),
    );
  }

  /** The one that its device has, or would have. */
  uuidOf(name: string): string | undefined {
    const [volumeName = '', diskName = ''] = splitDiskName(name) ?? [];
    const device = this.site.mapper.named(volumeName);
    const devices = device && hasDisks(device) ? this.devicesOf(device) : undefined;
    const disk = devices?.volume?.disks.catalog.named(diskName);
    return disk && devices?.uuidOf(disk);
  }

  provide(name: string): Promise<unknown> | undefined {
    const { mapper } = this.site;
    const [volumeName = '', diskName = ''] = splitDiskName(name) ?? [];
    const device = mapper.named(volumeName);
    if (!device || !hasDisks(device) || mapper.named(name) || mapper.contract.isStopping) return undefined;
    const devices = this.devicesOf(device);
    return devices.turn.run(async () => {
      const disk = devices.volume?.disks.catalog.named(diskName);
      if (disk && disk.row.kind !== 'name') await devices.provide(disk);
    });
  }

  giveWay(device: MappedDevice, deferred: boolean): Promise<void> | undefined {
    return this.byVolume.get(device)?.giveWay(deferred);
  }

  async answer(text: string, hasLeft = (): boolean => false): Promise<DiskAnswer> {
    try {
      const request = JSON.parse(text) as DiskRequest;
      if (!ASKS.has(request.ask)) throw invalid(`this daemon cannot "${request.ask}"; restart it after an upgrade`);
      const isForAll = request.ask === 'list' && request.volume === undefined;
      return { value: await (isForAll ? this.listAll() : this.run(request, hasLeft)) };
    } catch (error) {
      return { code: codeOf(error), message: messageOf(error) };
    }
  }

  private absentVolumes(): string[] {
    return this.site.listedVolumes().filter((name) => !this.site.mapper.named(name)?.live);
  }

  private async listAll(): Promise<DiskListing[]> {
    const names = this.site.mapper.devices().flatMap((device) => (hasDisks(device) ? device.name : []));
    const [absent] = this.absentVolumes();
    if (names.length === 0 && absent !== undefined)
      throw new StackError('ENXIO', `${absent} is not running, so its disks are not known; "dmstack status" says why`);
    return (
      await Promise.all(names.map((volume) => this.run({ ask: 'list', volume }) as Promise<DiskListing[]>))
    ).flat();
  }

  private async run(
    request: DiskRequest,
    hasLeft = (): boolean => false,
  ): Promise<DiskRequests[DiskRequest['ask']][1]> {
    const { mapper } = this.site;
    const { ask, volume: name = '' } = request;
    if (ask === 'absent') return this.absentVolumes();
    const device = mapper.named(name);
    if (mapper.contract.isStopping) throw new StackError('ESHUTDOWN', 'the daemon is stopping');
    if (!device) throw new StackError('ENXIO', `no volume "${name}" is running; "dmstack status" lists the volumes`);
    if (device.staysSuspended) throw new StackError('EBUSY', `${name} is suspended; resume it first`);
    const volume = device.live?.segments.length === 1 ? volumeOf(device.live.segments[0]!.target) : undefined;
    if (!volume) throw invalid(`${name} is not a volume; "dmsetup ls --target vdo" lists them`);
    const commands = new DiskCommands(this.devicesOf(device), volume, mapper.environment, hasLeft);
    try {
      return await commands[ask](request as never);
    } catch (error) {
      throw at(name, error);
    }
  }

  private devicesOf(device: MappedDevice): DiskDevices {
    if (!this.byVolume.has(device)) this.byVolume.set(device, new DiskDevices(device, this.site));
    return this.byVolume.get(device)!;
  }
}
