// Reads the state of every object of a stack. It waits for no device, so it answers while they hang.
import { type Entry, MappedDevice, type Mapper, StandIn } from '../../../core/mapper/index.js';
import type { HealthAlert } from '../../../core/target-api/target.js';
import { FileDevice, isUri, ReconnectingDevice, withoutSecrets } from '../../../core/transports/index.js';
import { mapItems, type Monitor, pathItems } from '../../multipath/monitor/index.js';
import { describeLower, isPathName, lowersOf, MAPPED_PREFIX, mappedLower, type SavedLower } from '../../state/index.js';
import { statusOf } from '../../system/text/severity.js';
import { type Status, statusItem, type StatusItem } from '../../system/text/status.js';
import type { Records } from './records.js';
import type { Restorer } from './restorer.js';
import type { Volumes } from './volumes.js';

const MAPPED_KINDS: StatusItem['kind'][] = ['device', 'volume', 'map'];

interface Site {
  mapper: Mapper;
  monitor: Monitor;
  records: Records;
  restorer: Restorer;
  volumes: Volumes;
  refusal: string | undefined;
}

/** The first failure, or else the first warning. */
function gravest(healthAlerts: (HealthAlert | undefined)[]): HealthAlert | undefined {
  return healthAlerts.find((healthAlert) => healthAlert && !healthAlert.isWarning) ?? healthAlerts.find(Boolean);
}

function lossOfLease({ live }: MappedDevice): HealthAlert | undefined {
  const loss = live?.segments.find(({ gate }) => gate.loss)?.gate.loss;
  return loss && { state: 'fenced', cause: loss.message, next: 'stop the other writer, then remove and create it' };
}

/** An array that has dropped such a member says so itself. */
function readOnlyBelow({ live }: MappedDevice): HealthAlert | undefined {
  const lower = [...(live?.written ?? [])].find((entry) => entry.device.readOnly);
  if (!lower) return undefined;
  const cause = `${withoutSecrets(lower.source())} is read-only`;
  const isWarning = live!.targets.every((target) => target.redundancy && target.healthAlert?.()?.isWarning);
  return { state: 'read-only', cause, next: 'make that writable; it then goes on by itself', isWarning };
}

function healthAlertOf(device: MappedDevice): HealthAlert | undefined {
  const bug = device.failStop.error?.bug;
  if (bug)
    return {
      state: 'stopped',
      cause: `it met a bug in dmstack: ${bug.message}`,
      next: 'restart the daemon, and report the bug with its log',
    };
  if (device.staysSuspended && device.live)
    return {
      state: 'suspended',
      cause: 'a command suspended it, so requests wait',
      next: `run "dmstack dmsetup resume ${device.name}"`,
    };
  const own = device.live?.targets.map((target) => target.healthAlert?.()) ?? [];
  return gravest([...own, lossOfLease(device), readOnlyBelow(device)]);
}

function stateOf(device: MappedDevice): string | HealthAlert {
  return healthAlertOf(device) ?? (!device.live ? 'no table' : device.readOnly ? 'read-only' : 'running');
}

/** Of the first array in its table that has work under way, and of the first cache. */
function detailsOf({ live }: MappedDevice): Pick<StatusItem, 'sync' | 'cache'> {
  const busy = live?.targets.map((target) => target.redundancy?.()).find((array) => array && array.action !== 'idle');
  const cache = live?.targets.map((target) => target.caching?.()).find(Boolean);
  return { ...(busy && { sync: { action: busy.action, progress: busy.progress } }), ...(cache && { cache }) };
}

class Survey {
  constructor(private readonly site: Site) {}

  volumes(): StatusItem[] {
    const { volumes, monitor } = this.site;
    return [...volumes.byName.values()].map((volume) => {
      const { spec, running } = volume;
      const own = running && !volume.reservation.isLost ? healthAlertOf(running.device) : undefined;
      const state = gravest([own, volume.healthAlert()]) ?? stateOf(running!.device);
      const awaited = [`map:${monitor.maps.find(spec.device)?.label ?? spec.device}`, `path:${spec.device}`];
      const on = running
        ? [this.idOf(running.storage)]
        : [...awaited, `device:${spec.device.replace(MAPPED_PREFIX, '')}`];
      return statusItem('volume', spec.name, state, { on, target: 'vdo' });
    });
  }

  devices(): StatusItem[] {
    const { mapper, records, restorer } = this.site;
    const pending = [...records.tables.pending];
    const running = mapper.devices().filter((device) => this.kindOf(device) === 'device');
    return [
      ...running.map((device) => {
        const slot = pending.find((other) => other.device === device);
        const on = [...(device.live?.dependencies.values() ?? [])].flatMap((entry) =>
          entry instanceof StandIn ? this.idsOfSaved(describeLower(entry)) : this.idOf(entry),
        );
        const cause = restorer.whyIncomplete(device);
        const withheld = cause && { state: 'withheld', cause, next: 'bring that back, or give it up' };
        const state = slot ? restorer.healthAlertOf(slot) : withheld || stateOf(device);
        return statusItem('device', device.name, state, {
          on,
          target: device.live?.segments[0]!.type,
          ...detailsOf(device),
        });
      }),
      ...pending.flatMap((slot) => {
        const { waiting } = slot;
        if (!waiting) return [];
        const on = lowersOf(waiting).flatMap((lower) => this.idsOfSaved(lower));
        return statusItem('device', waiting.name, restorer.healthAlertOf(slot), { on, target: waiting.lines[0]?.type });
      }),
    ];
  }

  /** Files and URIs. */
  disks(): StatusItem[] {
    const direct = this.site.mapper.registry.entries().filter((entry) => entry.disk && !isPathName(entry.source()));
    return direct.map((entry) => {
      const { lower } = entry.disk!;
      const source = entry.source();
      const isLink = lower instanceof ReconnectingDevice;
      const cause = isLink && !lower.isConnected ? lower.problem : lower.obstacle;
      const next = isLink
        ? 'bring its server back with the same disk; it is tried again every second'
        : 'see to the disk or server that holds it; its requests wait until it answers';
      const healthAlert = lower instanceof FileDevice ? lower.healthAlert : undefined;
      const state = cause ? { state: 'down', cause, next } : (healthAlert ?? (lower.readOnly ? 'read-only' : 'open'));
      return statusItem(isUri(source) ? 'uri' : 'file', withoutSecrets(source), state);
    });
  }

  services(): StatusItem[] {
    const { records, refusal } = this.site;
    const unwritable = records.folders.map(({ problem }) => problem).find(Boolean);
    const healthAlerts: [string, HealthAlert | undefined][] = [
      [
        'configuration',
        refusal === undefined
          ? undefined
          : { state: 'refused', cause: refusal, next: 'correct the file, and reconfigure', isWarning: true },
      ],
      [
        'state folder',
        unwritable === undefined
          ? undefined
          : { state: 'out of date', cause: unwritable, next: 'free space there, or make it writable' },
      ],
      ...records.folders.flatMap((folder) =>
        [...folder.unreadable].map(([key, cause]): [string, HealthAlert] => [
          folder.fileOf(key),
          { state: 'unreadable', cause, next: 'mend the file or delete it, and restart the daemon' },
        ]),
      ),
    ];
    return healthAlerts.flatMap(([name, healthAlert]) => (healthAlert ? statusItem('service', name, healthAlert) : []));
  }

  kindOf(device: MappedDevice): 'volume' | 'map' | 'device' {
    if (this.site.volumes.of(device)) return 'volume';
    return this.site.monitor.maps.withUuid(device.uuid)?.hasDevice ? 'map' : 'device';
  }

  private idOf(entry: Entry): string {
    const { device } = entry;
    const source = entry.source();
    if (device instanceof MappedDevice) return `${this.kindOf(device)}:${device.name}`;
    return `${isPathName(source) ? 'path' : isUri(source) ? 'uri' : 'file'}:${withoutSecrets(source)}`;
  }

  /** What it may be, now or once it is back. */
  private idsOfSaved(lower: SavedLower): string[] {
    const name = mappedLower(this.site.mapper, lower)?.name ?? withoutSecrets(lower.source.replace(MAPPED_PREFIX, ''));
    const kinds = lower.source.startsWith(MAPPED_PREFIX) ? ['device', 'volume', 'map'] : ['path', 'uri', 'file'];
    return kinds.map((kind) => `${kind}:${name}`);
  }
}

export function readStatus(site: Site, services: StatusItem[]): Status {
  const survey = new Survey(site);
  const { monitor, mapper } = site;
  const items = [
    ...[...survey.devices(), ...survey.volumes(), ...mapItems(monitor, mapper), ...pathItems(monitor)],
    ...[...survey.disks(), ...site.records.loops.status(), ...survey.services(), ...services],
  ];
  const ids = new Set(items.map(({ id }) => id));
  for (const item of items) item.on = item.on.filter((id) => ids.has(id) && id !== item.id);
  for (const item of items) {
    const device = MAPPED_KINDS.includes(item.kind) ? mapper.named(item.name) : undefined;
    const clients = device && survey.kindOf(device) === item.kind ? mapper.clientsOf(device) : [];
    if (clients.length > 0) item.clients = clients;
  }
  return statusOf(items);
}
