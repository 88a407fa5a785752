import { type Entry, MappedDevice } from '../../../core/mapper/index.js';
import { codeOf, invalid, Outage } from '../../../core/runtime/errors.js';
import { ReconnectingDevice } from '../../../core/transports/index.js';
import type { Monitor, MultipathMap } from '../../multipath/monitor/index.js';
import type { Fence } from './fence.js';
import { LockFence } from './lock-fence.js';
import { ReservationFence } from './reservation-fence.js';

/** Why the storage cannot fence. It `isAskedFor` if the user has reason to think that it does. */
export interface NoFence {
  cause: string;
  isAskedFor: boolean;
}

function ofImage(link: ReconnectingDevice): Fence | NoFence {
  if (!link.isConnected) throw new Outage(link.problem);
  if (link.lock) return new LockFence(link);
  return { cause: 'its image has no lock; run "rbd feature enable IMAGE exclusive-lock"', isAskedFor: false };
}

async function ofMap(map: MultipathMap): Promise<Fence | NoFence> {
  const { paths, registration, label } = map;
  const images = paths.filter(({ link }) => link.endpoint.protocol === 'rbd');
  if (images.length > 1) throw invalid(`the paths of ${label} would fight for the image's lock; list the image once`);
  if (images[0]) return ofImage(images[0].link);
  if (!registration.key) return { cause: `${label} has no reservation_key in multipath.conf`, isAskedFor: false };
  const other = paths.find(({ link }) => link.endpoint.protocol !== 'iscsi');
  if (other) return { cause: `${other.name} is not an iSCSI path, so it has no reservations`, isAskedFor: true };
  const fence = new ReservationFence(map);
  return fence.holder().then(
    () => fence,
    (error: Error) =>
      codeOf(error) === 'EINVAL'
        ? { cause: `the disk of ${label} has no persistent reservations`, isAskedFor: true }
        : Promise.reject(error),
  );
}

/** Whether something at or under the entry would fence, if a volume stood on it in the right way. */
function couldFence(maps: Monitor['maps'], { device, disk }: Entry): boolean {
  if (device instanceof MappedDevice) {
    const lowers = [...(device.live?.dependencies.values() ?? [])];
    return Boolean(maps.withUuid(device.uuid)?.registration.key) || lowers.some((lower) => couldFence(maps, lower));
  }
  const link = disk?.lower instanceof ReconnectingDevice ? disk.lower : undefined;
  return (
    link?.lock !== undefined ||
    (link?.endpoint.protocol === 'iscsi' && maps.policy.configuration.defaults.has('reservation_key'))
  );
}

export async function fenceOf({ maps }: Monitor, entry: Entry): Promise<Fence | NoFence> {
  const { device, disk } = entry;
  if (device.readOnly) return { cause: 'its device is read-only', isAskedFor: false };
  const map = device instanceof MappedDevice ? maps.withUuid(device.uuid) : undefined;
  if (map) return ofMap(map);
  if (disk?.lower instanceof ReconnectingDevice && disk.lower.endpoint.protocol === 'rbd') return ofImage(disk.lower);
  return { cause: 'its device is neither an RBD image nor a map of iSCSI paths', isAskedFor: couldFence(maps, entry) };
}
