import type { Configuration } from '../../conf/settings/configuration.js';
import type { Access, Stack } from '../../conf/stack-ini.js';
import { mappedBelow, type MappedDevice, type Mapper } from '../../core/mapper/index.js';
import type { Exports, OpenExport } from '../../core/protocols/nbd/index.js';
import type { Peer } from '../../core/runtime/peer.js';
import { deviceNameOf, isDiskDevice, isStagedDevice, splitDiskName } from '../../core/target-api/disk-names.js';
import { type Monitor, partitionPrefix } from '../multipath/monitor/index.js';
import type { ExportLimits } from './export-limits.js';
import type { ExportNames } from './export-names.js';
import { ReturningClients } from './returning-clients.js';

const STRICTEST_FIRST: Access[] = ['hidden', 'read-only', 'read-write'];

function strictest(limits: (Access | undefined)[]): Access {
  return STRICTEST_FIRST.find((access) => limits.includes(access)) ?? 'read-write';
}

/** kpartx marks a partition by its UUID, and so do we. */
function wholeOf({ uuid, live }: MappedDevice): MappedDevice | undefined {
  return /^part\d+-/.test(uuid) ? mappedBelow([live])[0] : undefined;
}

/**
 * The mapped devices as stack.ini lets clients see them. Tables are not bound by it.
 *
 * A device with a section of its name has that access. Any other has the strictest of the default, the section that it
 * was renamed from or that its alias names, the access to the device that it is a partition of, and the sections of its
 * own partitions. A disk also has that of its volume, and a snapshot that of its disk.
 */
export class ExportPolicy implements Exports {
  readonly clients: ReturningClients;
  private stack: Stack | undefined;
  private configuration: Configuration | undefined;
  /** Each request asks, so answers are kept until a device or stack.ini changes. */
  private readonly known = new Map<MappedDevice, Access>();

  constructor(
    private readonly mapper: Mapper,
    private readonly monitor: Monitor,
    private readonly formerNames: ExportNames,
    private readonly limits: ExportLimits,
    private readonly whyIncomplete: (device: MappedDevice) => string | undefined,
    /** Brings the attachments up to date. */
    readonly refresh: () => Promise<void>,
  ) {
    this.clients = new ReturningClients(mapper);
    mapper.subscribe((event) => {
      this.known.clear();
      if (event) formerNames.follow(event);
    });
  }

  configure(stack: Stack, configuration: Configuration): void {
    this.configuration = configuration;
    this.stack = stack;
    this.formerNames.configure(stack.access);
    this.limits.configure(stack.limits);
    this.known.clear();
  }

  names(): string[] {
    const shown = this.mapper.devices().filter((device) => device.live && this.accessTo(device) !== 'hidden');
    const disks = this.mapper.provider?.names().filter((name) => this.accessToDisk(name) !== 'hidden') ?? [];
    return [...shown.flatMap((device) => (isDiskDevice(device) ? [] : device.name)), ...disks];
  }

  provide(name: string): Promise<unknown> | undefined {
    return this.accessToDisk(name) === 'hidden' ? undefined : this.mapper.provider?.provide(name);
  }

  open(name: string, peer?: Peer): OpenExport | undefined {
    const opened = this.mapper.open(name, peer);
    if (!opened) return undefined;
    if (this.accessTo(opened.device) === 'hidden') return void opened.close();
    const { device } = opened;
    return this.clients.admit(this.bind({ ...opened, refusal: this.whyIncomplete(device) }, device), device, peer);
  }

  /** Holds a client to the access and the limits that the device has at each of its requests. */
  bind(opened: OpenExport, device: MappedDevice): OpenExport {
    const flow = this.limits.flowOf(device);
    return { ...opened, flow, access: () => this.accessTo(device), isStopping: this.isStopping };
  }

  readonly isStopping = (): boolean => this.mapper.contract.isStopping;

  private accessTo(device: MappedDevice): Access {
    let access = this.known.get(device);
    if (access) return access;
    access = this.derive(device);
    const unsure = this.limitsOfUnseenPartitions(device);
    if (unsure.length > 0) return strictest([access, ...unsure]);
    this.known.set(device, access);
    return access;
  }

  private derive(device: MappedDevice): Access {
    const { stack } = this;
    if (!stack) return 'hidden';
    if (isDiskDevice(device)) return isStagedDevice(device) ? 'hidden' : this.accessToDisk(device.name);
    const own = stack.access.get(device.name);
    if (own) return own;
    const related = [device];
    for (let whole = wholeOf(device); whole; whole = wholeOf(whole)) related.push(whole);
    if (stack.access.size > 0 && device.openCount > 0) related.push(...this.partitionsOf(device));
    const limits = [
      stack.nbd.default_access,
      ...related.flatMap((other) => this.givenTo(other, stack)),
      ...this.formerNames.sectionsOfPartitions(device).map((name) => stack.access.get(name)),
    ];
    return strictest(limits);
  }

  /** Whether or not it has a device now. */
  private accessToDisk(name: string): Access {
    const [volumeName = '', disk = ''] = splitDiskName(name) ?? [];
    const volume = this.mapper.named(volumeName);
    if (!volume || !this.stack) return 'hidden';
    const { access } = this.stack;
    const own = access.get(deviceNameOf(volumeName, disk));
    if (own) return own;
    const [owner, snapshot] = disk.split('@') as [string, string?];
    const inherited =
      snapshot === undefined ? this.accessTo(volume) : this.accessToDisk(deviceNameOf(volumeName, owner));
    return strictest([inherited, access.get(this.formerNames.sectionOfDisk(name) ?? '')]);
  }

  private givenTo(device: MappedDevice, { access }: Stack): (Access | undefined)[] {
    const own = access.get(device.name);
    if (own) return [own];
    return [this.formerNames.sectionOf(device), this.nameByAlias(device)].map((name) => access.get(name ?? ''));
  }

  /** What multipath.conf calls a map or its partition. The rename comes after the sections have changed, and may fail. */
  private nameByAlias({ uuid }: MappedDevice): string | undefined {
    const [, number, wwid = ''] = /^(?:part(\d+)-)?mpath-(.*)/s.exec(uuid) ?? [];
    const alias = this.configuration?.multipaths.get(wwid)?.get('alias')?.text;
    return alias && number ? this.prefixOfPartitions(alias) + number : alias;
  }

  /** Until the partition table of a new map is read, a section that no device has claimed counts if its name fits. */
  private limitsOfUnseenPartitions(device: MappedDevice): Access[] {
    const { stack, monitor } = this;
    if (!stack || stack.access.has(device.name)) return [];
    if (!monitor.maps.withUuid(device.uuid) || monitor.partitions.areKnown(device)) return [];
    const prefix = this.prefixOfPartitions(device.name);
    return [...stack.access].flatMap(([name, access]) => {
      if (!name.startsWith(prefix) || !/^\d+$/.test(name.slice(prefix.length))) return [];
      return this.formerNames.isBorne(name) || stack.volumes.some((volume) => volume.name === name) ? [] : access;
    });
  }

  private prefixOfPartitions(name: string): string {
    return partitionPrefix(name, this.configuration?.defaults.get('partition_delimiter')?.text);
  }

  private partitionsOf(whole: MappedDevice): MappedDevice[] {
    return this.mapper.devices().filter((device) => wholeOf(device) === whole);
  }
}
