import { SECTOR } from '../../../core/block/block-device.js';
import { Flow, type FlowCounts } from '../../../core/block/flow.js';
import type { TrafficCounts } from '../../../core/block/traffic.js';
import type { MemoryKind } from '../../../core/runtime/memory.js';
import type { VolumeStatistics } from '../../../core/volume/index.js';
import type { Caching, Pooling, Redundancy } from '../../../core/target-api/target.js';
import type { Status } from '../../system/text/status.js';
import type { Host } from './actions.js';
import { viewsOf } from './reports.js';
import { GROUP_WILDCARDS, PATH_WILDCARDS } from './wildcards.js';

export interface DeviceActivity extends TrafficCounts {
  name: string;
  type: string;
  suspended: boolean;
}

/** A device that has had clients. */
export interface ExportActivity extends FlowCounts {
  name: string;
  /** `top` adds it: the mean number of connections that were held back, by cause. */
  waiting?: FlowCounts['waitedMs'];
  /** `top` adds it: the upper end of the bucket that has the 99th percentile, or null if nothing ended. */
  p99Ms?: number | null;
}

export interface PathActivity extends TrafficCounts {
  name: string;
  /** In the table: active, failed or undef. */
  state: string;
  /** By the checker: ready, faulty, ghost and so on. */
  check: string;
  failures: number;
}

export interface MapActivity {
  name: string;
  groups: { state: string; priority: number; selector: string; paths: PathActivity[] }[];
}

const VOLUME_FIELDS = [
  'logicalBytesUsed',
  'physicalBytes',
  'physicalBytesUsed',
  'availableBytes',
  'savingPercent',
] as const;
export type VolumeActivity = Pick<VolumeStatistics, (typeof VOLUME_FIELDS)[number]> & {
  name: string;
  readOnly: boolean;
};

export interface PoolActivity extends Pooling {
  name: string;
}

const FAILED_POOL: Pooling = { mode: 'fail', dataUsed: 0, dataTotal: 0, metadataUsed: 0, metadataTotal: 0 };

/** `start` is the sector of its line in the table. */
export type ArrayActivity = Redundancy & { name: string; start: number };

export type Hits = Pick<Caching, 'readHits' | 'readMisses' | 'writeHits' | 'writeMisses'>;
/** `top` adds what is `recent`. */
export type CacheActivity = Caching & { name: string; start: number; recent?: Hits };

/** What a stack is doing. Counters only grow, from when their device or path was made. */
export interface Activity {
  /** Milliseconds, on a scale of the daemon's own. */
  time: number;
  devices: DeviceActivity[];
  exports: ExportActivity[];
  memory: { budgetBytes: number; usedBytes: Record<MemoryKind, number> };
  maps: MapActivity[];
  volumes: VolumeActivity[];
  pools: PoolActivity[];
  arrays: ArrayActivity[];
  caches: CacheActivity[];
  status: Status;
}

async function readMaps({ monitor }: Host): Promise<MapActivity[]> {
  return (await viewsOf(monitor.maps.list())).map((view) => ({
    name: view.map.label,
    groups: view.map.groups.map((group, index) => {
      const field = (letter: string): string => String(GROUP_WILDCARDS.get(letter)!.value({ ...view, group, index }));
      const paths = group.map((path) => {
        const [state, check] = ['t', 'T'].map((letter) =>
          String(PATH_WILDCARDS.get(letter)!.value({ path, map: view.map })),
        );
        return { name: path.name, state: state!, check: check!, failures: path.failures, ...path.gate.traffic.look() };
      });
      return { state: field('t'), priority: Number(field('p')), selector: field('s').split(' ', 1)[0]!, paths };
    }),
  }));
}

/** It waits for no device, so it answers while they hang. */
export async function readActivity(host: Host): Promise<Activity> {
  const { mapper } = host;
  const { budget } = mapper.contract.memory;
  const activity: Activity = {
    maps: await readMaps(host),
    time: mapper.environment.clock.now(),
    devices: [],
    exports: [],
    memory: { budgetBytes: budget.bytes, usedBytes: budget.usage() },
    volumes: [],
    pools: [],
    arrays: [],
    caches: [],
    status: host.status(),
  };
  for (const device of mapper.devices()) {
    const { name, suspended, live } = device;
    const first = live?.segments[0];
    if (!first) continue;
    activity.devices.push({ name, type: first.type, suspended, ...device.traffic.look() });
    const flow = Flow.find(device);
    if (flow) activity.exports.push({ name, ...flow.look() });
    for (const { target, start } of live.segments) {
      const redundancy = target.redundancy?.();
      const caching = target.caching?.();
      if (caching) activity.caches.push({ name, start: start / SECTOR, ...caching });
      if (redundancy) activity.arrays.push({ name, start: start / SECTOR, ...redundancy });
    }
    if (first.type === 'thin-pool') activity.pools.push({ name, ...(first.target.pooling?.() ?? FAILED_POOL) });
    // A volume that is not open has no statistics, and the status says why.
    const json = first.type === 'vdo' && (await mapper.message(device, 0, 'stats-json').catch(() => undefined));
    if (!json) continue;
    const statistics = JSON.parse(json) as VolumeStatistics;
    const sizes = Object.fromEntries(VOLUME_FIELDS.map((field) => [field, statistics[field]]));
    activity.volumes.push({ name, readOnly: statistics.mode !== 'normal', ...sizes } as VolumeActivity);
  }
  return activity;
}
