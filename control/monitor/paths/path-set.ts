import type { PathSpec } from '../../../conf/stack-ini.js';
import type { DeviceRegistry } from '../../../core/mapper/index.js';
import type { Endpoint } from '../../../core/protocols/initiator/connection.js';
import { ignore } from '../../../core/runtime/async.js';
import type { Environment } from '../../../core/runtime/environment.js';
import { ReconnectingDevice } from '../../../core/transports/index.js';
import { Path } from './path.js';

interface Registration {
  path: Path;
  /** Tables that use it, and one more while stack.ini lists it. */
  users: number;
  unregister: () => void;
}

/** The paths of stack.ini as devices that tables can name. One that is dropped stays open while a table uses it. */
export class PathSet {
  /** In the order of stack.ini. */
  listed: Path[] = [];
  private readonly registrations = new Map<Path, Registration>();
  private readonly byNumber = new Map<string, Path>();

  constructor(
    private readonly registry: DeviceRegistry,
    private readonly environment: Environment,
    private readonly endpointFor: (uri: string) => Endpoint,
  ) {}

  withNumber(number: string): Path | undefined {
    return this.byNumber.get(number);
  }

  /** By name, `/dev/NAME` or number. */
  find(text: string): Path | undefined {
    return this.listed.find(({ name, number }) => [name, `/dev/${name}`, number].includes(text));
  }

  /** Undefined if a table still uses the path that had this number before. */
  open(spec: PathSpec, number: string): Path | undefined {
    if (this.byNumber.has(number)) return undefined;
    const path = new Path(
      spec,
      number,
      new ReconnectingDevice(this.endpointFor(spec.uri), this.environment),
      this.environment.clock,
    );
    const hold = (): (() => Promise<void>) => (registration.users++, () => this.release(path));
    const entry = {
      number,
      device: path.gate,
      disk: path.gate.disk,
      kernelName: spec.name,
      source: () => spec.name,
      hold,
    };
    const registration = {
      path,
      users: 1,
      unregister: this.registry.register(entry, [spec.name, `/dev/${spec.name}`]),
    };
    this.registrations.set(path, registration);
    this.byNumber.set(number, path);
    return path;
  }

  /** Takes a path that is still open back into the list. */
  retain(path: Path): void {
    this.registrations.get(path)!.users++;
  }

  async release(path: Path): Promise<void> {
    const registration = this.registrations.get(path);
    if (!registration || --registration.users > 0) return;
    registration.unregister();
    this.registrations.delete(path);
    this.byNumber.delete(path.number);
    await path.link.close().catch(ignore);
  }

  /** Gives each path a SCSI address: paths to one disk get different hosts, and disks different LUNs. */
  assignAddresses(): void {
    const disks = new Map<string, { lun: number; hosts: number }>();
    const portals = new Map<string, number>();
    for (const path of this.listed) {
      const { protocol, label, lun } = path.link.endpoint;
      if (protocol === 'iscsi' || protocol === 'nvme') {
        const portal = label.slice(0, label.lastIndexOf('/'));
        if (!portals.has(portal)) portals.set(portal, portals.size);
        path.hcil = `${portals.get(portal)}:0:0:${lun}`;
        continue;
      }
      const disk = disks.get(path.spec.wwid ?? path.name) ?? { lun: disks.size, hosts: 0 };
      disks.set(path.spec.wwid ?? path.name, disk);
      path.hcil = `${disk.hosts++}:0:0:${disk.lun}`;
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.registrations.keys()].map((path) => path.link.close().catch(ignore)));
  }
}
