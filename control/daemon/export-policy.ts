import type { Access, Stack } from '../../conf/stack-ini.js';
import { mappedBelow, type MappedDevice, type Mapper } from '../../core/mapper/index.js';
import type { Exports, OpenExport } from '../../core/protocols/nbd/index.js';
import type { Peer } from '../../core/runtime/peer.js';
import type { ExportNames } from './export-names.js';

const STRICTEST_FIRST: Access[] = ['hidden', 'read-only', 'read-write'];

/** kpartx marks a partition by its UUID, and so do we. */
function wholeOf({ uuid, live }: MappedDevice): MappedDevice | undefined {
  return /^part\d+-/.test(uuid) ? mappedBelow([live])[0] : undefined;
}

/**
 * The mapped devices as stack.ini lets clients see them. Tables are not bound by it.
 *
 * A device with a section of its name has that access. Any other has the strictest of the default, the section that it
 * was renamed from, the access to the device that it is a partition of, and the sections of its own partitions.
 */
export class ExportPolicy implements Exports {
  private stack: Stack | undefined;
  /** Each request asks, so answers are kept until a device or stack.ini changes. */
  private readonly known = new Map<MappedDevice, Access>();

  constructor(
    private readonly mapper: Mapper,
    private readonly formerNames: ExportNames,
    private readonly whyIncomplete: (device: MappedDevice) => string | undefined,
    /** Brings the attachments up to date. */
    readonly refresh: () => Promise<void>,
  ) {
    mapper.subscribe((event) => {
      this.known.clear();
      if (event) formerNames.follow(event);
    });
  }

  configure(stack: Stack): void {
    this.stack = stack;
    this.formerNames.configure(stack.access);
    this.known.clear();
  }

  names(): string[] {
    const shown = this.mapper.devices().filter((device) => device.live && this.accessTo(device) !== 'hidden');
    return shown.map(({ name }) => name);
  }

  open(name: string, peer?: Peer): OpenExport | undefined {
    const opened = this.mapper.open(name, peer);
    if (!opened) return undefined;
    if (this.accessTo(opened.device) === 'hidden') return void opened.close();
    return this.bind({ ...opened, refusal: this.whyIncomplete(opened.device) }, opened.device);
  }

  /** Holds a client to the access that the device has at each of its requests. */
  bind(opened: OpenExport, device: MappedDevice): OpenExport {
    return { ...opened, access: () => this.accessTo(device) };
  }

  private accessTo(device: MappedDevice): Access {
    let access = this.known.get(device);
    if (access) return access;
    access = this.derive(device);
    this.known.set(device, access);
    return access;
  }

  private derive(device: MappedDevice): Access {
    const { stack } = this;
    if (!stack) return 'hidden';
    const own = stack.access.get(device.name);
    if (own) return own;
    const related = [device];
    for (let whole = wholeOf(device); whole; whole = wholeOf(whole)) related.push(whole);
    if (stack.access.size > 0 && device.openCount > 0) related.push(...this.partitionsOf(device));
    const limits = [
      stack.nbd.default_access,
      ...related.map((other) => this.givenTo(other, stack)),
      ...this.formerNames.sectionsOfPartitions(device).map((name) => stack.access.get(name)),
    ];
    return STRICTEST_FIRST.find((access) => limits.includes(access)) ?? 'read-write';
  }

  private givenTo(device: MappedDevice, { access }: Stack): Access | undefined {
    return access.get(device.name) ?? access.get(this.formerNames.sectionOf(device) ?? '');
  }

  private partitionsOf(whole: MappedDevice): MappedDevice[] {
    return this.mapper.devices().filter((device) => wholeOf(device) === whole);
  }
}
