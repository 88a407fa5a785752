import { formatSize } from '../../../../conf/text/sizes.js';
import { type FlowCounts, LATENCY_BOUNDS_MS, REQUEST_KINDS, WAIT_CAUSES } from '../../../../core/block/flow.js';
import type { TrafficCounts } from '../../../../core/block/traffic.js';
import type { Activity, CacheActivity, ExportActivity, Hits } from '../../../multipath/multipathd/activity.js';
import { type Notice, outagesOf } from '../../../system/text/outages.js';
import { describeNotice, hitRate, noticesOf } from '../../../system/text/status.js';
import { columns, printable } from '../../../system/text/text.js';

export interface Rates {
  readsPerSecond: number;
  writesPerSecond: number;
  bytesPerSecond: number;
  /** The mean, or null if nothing ended. */
  latencyMs: number | null;
}

export interface Line {
  text: string;
  tone?: 'heading' | 'bad' | undefined;
}

const HIT_FIELDS = ['readHits', 'readMisses', 'writeHits', 'writeMisses'] as const;

type Named = TrafficCounts & { name: string };

function byName(rows: Named[]): Map<string, Named> {
  return new Map(rows.map((row) => [row.name, row]));
}

function ratesOf(now: Named, earlier: Map<string, Named>, seconds: number): Rates {
  const before = earlier.get(now.name) ?? now;
  const gain = (field: keyof TrafficCounts): number => Math.max(0, now[field] - before[field]);
  return {
    readsPerSecond: Math.round(gain('reads') / seconds),
    writesPerSecond: Math.round(gain('writes') / seconds),
    bytesPerSecond: Math.round((gain('readBytes') + gain('writtenBytes')) / seconds),
    latencyMs: gain('timed') > 0 ? gain('milliseconds') / gain('timed') : null,
  };
}

/** For one past the last bound, it is that bound. */
function p99Of(now: FlowCounts, before: FlowCounts): number | null {
  const gains = now.latencies.read.counts.map((_, bucket) =>
    REQUEST_KINDS.reduce(
      (sum, kind) => sum + Math.max(0, now.latencies[kind].counts[bucket]! - before.latencies[kind].counts[bucket]!),
      0,
    ),
  );
  let left = 0.99 * gains.reduce((sum, gain) => sum + gain);
  if (left === 0) return null;
  return LATENCY_BOUNDS_MS.find((_, bucket) => (left -= gains[bucket]!) <= 0) ?? LATENCY_BOUNDS_MS.at(-1)!;
}

function withWaits(now: ExportActivity, earlier: ExportActivity[], seconds: number): ExportActivity {
  const before = earlier.find(({ name }) => name === now.name) ?? now;
  const waiting = { ...now.waitedMs };
  for (const cause of WAIT_CAUSES)
    waiting[cause] = Math.max(0, now.waitedMs[cause] - before.waitedMs[cause]) / 1000 / seconds;
  return { ...now, waiting, p99Ms: p99Of(now, before) };
}

/** Adds the rates since `before` to each device, export and path. */
export function withRates(now: Activity, before: Activity): Activity {
  const seconds = Math.max(0.001, (now.time - before.time) / 1000);
  const paths = byName(before.maps.flatMap(({ groups }) => groups.flatMap((group) => group.paths)));
  const devices = byName(before.devices);
  const recent = (cache: CacheActivity): CacheActivity => {
    const earlier = before.caches.find(({ name, start }) => name === cache.name && start === cache.start);
    const gains = HIT_FIELDS.map((field) => [field, Math.max(0, cache[field] - (earlier ?? cache)[field])] as const);
    return { ...cache, recent: Object.fromEntries(gains) as Hits };
  };
  return {
    ...now,
    caches: (now.caches ?? []).map(recent),
    exports: (now.exports ?? []).map((row) => withWaits(row, before.exports ?? [], seconds)),
    devices: now.devices.map((device) => ({ ...device, ...ratesOf(device, devices, seconds) })),
    maps: now.maps.map((map) => ({
      ...map,
      groups: map.groups.map((group) => ({
        ...group,
        paths: group.paths.map((path) => ({ ...path, ...ratesOf(path, paths, seconds) })),
      })),
    })),
  };
}

const TRAFFIC_HEADINGS = ['READ/s', 'WRITE/s', 'MiB/s', 'ms', 'QUEUE', 'ERRORS'];

function trafficCells(row: TrafficCounts & Partial<Rates>): string[] {
  const { readsPerSecond, writesPerSecond, bytesPerSecond = 0, latencyMs, queue, errors } = row;
  return [
    readsPerSecond,
    writesPerSecond,
    (bytesPerSecond / 2 ** 20).toFixed(1),
    latencyMs?.toFixed(2) ?? '-',
    queue,
    errors,
  ].map(String);
}

/** Columns after the first two are numbers. */
function section(headings: string[], rows: [cells: string[], isBad: boolean][]): Line[] {
  if (rows.length === 0) return [];
  const table = [headings, ...rows.map(([cells]) => cells.map(printable))];
  const texts = columns(table, [...headings.keys()].slice(2)).split('\n');
  return texts.map((text, i) => ({ text, tone: i === 0 ? 'heading' : rows[i - 1]?.[1] ? 'bad' : undefined }));
}

function lineName({ name, start }: { name: string; start: number }): string {
  return start > 0 ? `${name} at ${start}` : name;
}

/** The screen cuts long lines, and would lose the cause behind a list of names. */
function linesOf(notice: Notice): Line[] {
  const { title, state, detail, cause, next } = notice;
  const texts =
    detail === undefined ? [describeNotice(notice)] : [`${title}: ${state}${detail}`, `   ${cause}; ${next}`];
  return texts.map((text) => ({ text: printable(text).replaceAll('\n', ' '), tone: 'bad' }));
}

function limitsText({ iops, bandwidth }: ExportActivity): string {
  return [iops && `${iops} iops`, bandwidth && `${formatSize(bandwidth)}/s`].filter(Boolean).join(', ') || 'none';
}

/** Only those that have limits or requests. */
function exportLines(exports: ExportActivity[] = []): Line[] {
  const isWaiting = ({ waiting }: ExportActivity): boolean => WAIT_CAUSES.some((cause) => waiting?.[cause]);
  return section(
    ['EXPORT', 'LIMITS', 'p99 ms', 'LIMIT WAIT', 'TURN WAIT', 'MEMORY WAIT'],
    exports
      .filter((row) => row.iops || row.bandwidth || row.p99Ms || isWaiting(row))
      .map((row) => [
        [
          row.name,
          limitsText(row),
          String(row.p99Ms ?? '-'),
          ...WAIT_CAUSES.map((cause) => `${Math.round(100 * (row.waiting?.[cause] ?? 0))}%`),
        ],
        false,
      ]),
  );
}

export function screenOf({ devices, exports, maps, volumes, pools, arrays, caches, status }: Activity): Line[] {
  const problems = noticesOf(status).flatMap(linesOf);
  if (problems.length > 0) problems.push({ text: '' });
  if (devices.length === 0) return [...problems, { text: 'There are no devices.' }];
  const share = (used: number, total: number): string => `${Math.round((100 * used) / (total || 1))}%`;
  const told = [...outagesOf(status.items).told];
  const lost = new Set(told.flatMap(({ name, outage }) => (outage ? name : [])));
  // The outage names what stands on its maps, so only that which has requests needs a row.
  const above = new Set(told.flatMap(({ name, kind }) => (kind === 'device' ? name : [])));
  const needsRow = (device: Activity['devices'][number] & Partial<Rates>): boolean =>
    !above.has(device.name) || device.queue > 0 || device.suspended || (device.bytesPerSecond ?? 0) > 0;
  const pathRows = maps.flatMap((map) =>
    map.groups.flatMap(({ state, priority, paths: all }, i): [string[], boolean][] => {
      const paths = all.filter(({ name }) => !lost.has(name));
      if (paths.length === 0) return [];
      return [
        [[`${map.name} group ${i + 1}`, `${state}, prio ${priority}`], false],
        ...paths.map((path): [string[], boolean] => [
          [`  ${path.name}`, `${path.state}, ${path.check}`, ...trafficCells(path)],
          path.state !== 'active',
        ]),
      ];
    }),
  );
  return [
    ...problems,
    ...section(['PATH', 'STATE', ...TRAFFIC_HEADINGS], pathRows),
    ...section(
      ['VOLUME', 'MODE', 'STORED', 'TAKES', 'AVAILABLE', 'SAVING'],
      volumes.map(({ name, readOnly, logicalBytesUsed, physicalBytesUsed, availableBytes, savingPercent }) => [
        [
          name,
          readOnly ? 'read-only' : 'normal',
          ...[logicalBytesUsed, physicalBytesUsed, availableBytes].map(formatSize),
          `${savingPercent}%`,
        ],
        readOnly,
      ]),
    ),
    ...section(
      ['POOL', 'MODE', 'DATA', 'METADATA'],
      pools.map((pool) => [
        [pool.name, pool.mode, share(pool.dataUsed, pool.dataTotal), share(pool.metadataUsed, pool.metadataTotal)],
        pool.mode !== 'rw',
      ]),
    ),
    ...section(
      ['ARRAY', 'SYNC', 'IN SYNC', 'DONE', 'MISMATCHES'],
      arrays.map(({ name, start, action, inSync, members, progress, mismatchedSectors }) => [
        [
          lineName({ name, start }),
          action,
          `${inSync}/${members}`,
          `${Math.floor(100 * progress)}%`,
          String(mismatchedSectors),
        ],
        inSync < members,
      ]),
    ),
    ...section(
      ['CACHE', 'SIZE', 'USED', 'DIRTY', 'READ HITS', 'WRITE HITS'],
      caches.map(({ recent, ...cache }) => [
        [
          lineName(cache),
          ...[cache.bytes, cache.usedBytes, cache.dirtyBytes].map(formatSize),
          hitRate((recent ?? cache).readHits, (recent ?? cache).readMisses),
          hitRate((recent ?? cache).writeHits, (recent ?? cache).writeMisses),
        ],
        false,
      ]),
    ),
    ...exportLines(exports),
    ...section(
      ['DEVICE', 'TARGET', ...TRAFFIC_HEADINGS],
      devices
        .filter(needsRow)
        .map((device) => [
          [device.name, device.suspended ? `${device.type}, suspended` : device.type, ...trafficCells(device)],
          device.suspended,
        ]),
    ),
  ].slice(0, -1);
}
