import { dirname } from 'node:path';
import type { PathSpec } from '../../../../conf/stack-ini.js';
import { diskOfMap } from '../../../../core/guard/index.js';
import { type DeviceRegistry, namesOfLink } from '../../../../core/mapper/index.js';
import type { Endpoint } from '../../../../core/protocols/initiator/connection.js';
import { closedAnyway } from '../../../../core/runtime/dropped.js';
import type { Environment } from '../../../../core/runtime/environment.js';
import { absoluteUri, GuardedDisk, isUri, ReconnectingDevice } from '../../../../core/transports/index.js';
import { Path } from './path.js';

/** A table may use a path before that has joined its map. It must meet the same guard and the same owners. */
function namesOfMap({ diskName, wwid, blacklisted, isRefused }: Path): string[] {
  if (diskName) return [diskName];
  return wwid === undefined || blacklisted || isRefused ? [] : [diskOfMap(wwid)];
}

interface Registration {
  path: Path;
  /** Tables that use it, and one more while stack.ini lists it. */
  users: number;
  /** What a table gets that names the path by itself. */
  alone: GuardedDisk;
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
    const hold = (): (() => Promise<void>) => {
      registration.users++;
      return () => this.release(path);
    };
    const uri = isUri(spec.uri) ? absoluteUri(spec.uri, dirname(spec.place.file)) : spec.uri;
    const names = (): string[] => [...namesOfMap(path), ...namesOfLink(path.link, uri)];
    const alone = new GuardedDisk(path.link, path.gate, this.registry.guards(), names);
    const entry = {
      number,
      device: alone,
      path: path.gate,
      places: () => names().map((disk) => ({ disk, offset: 0 })),
      disk: path.gate.disk,
      kernelName: spec.name,
      source: () => spec.name,
      hold,
    };
    const registration = {
      path,
      users: 1,
      alone,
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
    if (!registration) return;
    // With no table on it, it may come to lead to another disk.
    if (registration.users <= 2) await registration.alone.leave();
    if (--registration.users > 0) return;
    registration.unregister();
    this.registrations.delete(path);
    this.byNumber.delete(path.number);
    await path.link.close().catch(closedAnyway);
  }

  async close(): Promise<void> {
    const closing = [...this.registrations.values()].map(({ path, alone }) =>
      alone.leave().then(() => path.link.close()),
    );
    // The tables above have flushed, and one path's failure must not keep the others open.
    await Promise.allSettled(closing);
  }
}
