import type { Access, Stack } from '../../conf/stack-ini.js';
import type { MappedDevice, Mapper } from '../../core/mapper/index.js';
import type { Exports, OpenExport } from '../../core/protocols/nbd/index.js';
import type { Peer } from '../../core/runtime/peer.js';

/** The mapped devices as stack.ini lets NBD clients see them. Tables are not bound by it. */
export class ExportPolicy implements Exports {
  private stack: Stack | undefined;

  constructor(
    private readonly mapper: Mapper,
    private readonly whyIncomplete: (device: MappedDevice) => string | undefined,
    /** Brings the attachments up to date. */
    readonly refresh: () => Promise<void>,
  ) {}

  configure(stack: Stack): void {
    this.stack = stack;
  }

  names(): string[] {
    return this.mapper.names().filter((name) => this.accessTo(name) !== 'hidden');
  }

  open(name: string, peer?: Peer): OpenExport | undefined {
    const opened = this.mapper.open(name, peer);
    if (!opened) return undefined;
    const access = (): Access => this.accessTo(opened.device.name);
    if (access() === 'hidden') return void opened.close();
    return {
      ...opened,
      refusal: this.whyIncomplete(opened.device),
      get readOnly() {
        return access() !== 'read-write';
      },
    };
  }

  private accessTo(name: string): Access {
    return this.stack ? (this.stack.access.get(name) ?? this.stack.nbd.default_access ?? 'read-write') : 'hidden';
  }
}
