import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { TcpAddress } from '../../conf/stack-ini.js';
import type { TrafficCounts } from '../../core/block/traffic.js';
import { admit, describeAddress } from '../../core/protocols/wire/wire-server.js';
import { at, messageOf } from '../../core/runtime/errors.js';
import type { Host } from '../multipath/multipathd/actions.js';
import { type Activity, readActivity } from '../multipath/multipathd/activity.js';
import { SEVERITIES, severityOf } from '../system/text/status.js';
import { collectDefaultMetrics, Counter, Gauge, Registry } from './prometheus.js';
import { addMemory, addWaits } from './sharing-metrics.js';

const MAX_CONNECTIONS = 64;
const TIMEOUT_MS = 30_000;

/** A name that ends in `_total` is a counter. */
type Metric<Row> = [name: string, help: string, value: (row: Row) => number | boolean];

interface Labelled {
  name: string;
  map?: string;
  /** Tells the lines of one table apart. */
  start?: number;
}

const TRAFFIC: Metric<TrafficCounts>[] = [
  ['reads_total', 'Reads that have ended', (row) => row.reads],
  ['writes_total', 'Writes that have ended', (row) => row.writes],
  ['read_bytes_total', 'Bytes of those reads', (row) => row.readBytes],
  ['written_bytes_total', 'Bytes of those writes', (row) => row.writtenBytes],
  ['errors_total', 'Requests that failed', (row) => row.errors],
  [
    'request_seconds_total',
    'Time that reads and writes took, since the first scrape',
    (row) => row.milliseconds / 1000,
  ],
  ['queue', 'Requests in flight or held', (row) => row.queue],
];

/** Read once per scrape, so that all figures are from one moment. */
function registryOf({ devices, exports, memory, maps, volumes, pools, arrays, caches, status }: Activity): Registry {
  const registry = new Registry();
  function add<Row extends Labelled>(label: string, rows: Row[], metrics: Metric<Row>[]): void {
    for (const [name, help, value] of metrics) {
      const options = {
        name: `dmstack_${label}_${name}`,
        help,
        labelNames: [label, 'map', 'start'],
        registers: [registry],
      };
      const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
      for (const row of rows)
        metric.inc(
          { [label]: row.name, ...(row.map && { map: row.map }), ...(row.start && { start: row.start }) },
          Number(value(row)),
        );
    }
  }
  const paths = maps.flatMap(({ name, groups }) =>
    groups.flatMap((group) => group.paths.map((path) => ({ ...path, map: name }))),
  );
  add('device', devices, [...TRAFFIC, ['suspended', '1 while suspended', (row) => row.suspended]]);
  add('path', paths, [
    ...TRAFFIC,
    ['up', '1 while its map may use it', (row) => row.state === 'active'],
    ['failures_total', 'Times that it failed', (row) => row.failures],
  ]);
  add('volume', volumes, [
    ['logical_used_bytes', 'What clients have stored', (row) => row.logicalBytesUsed],
    ['physical_used_bytes', 'What that takes', (row) => row.physicalBytesUsed],
    ['available_bytes', 'Physical space left for data', (row) => row.availableBytes],
    ['read_only', '1 after a failure has stopped writes', (row) => row.readOnly],
  ]);
  add('pool', pools, [
    ['data_used_ratio', 'Share of data blocks in use', (row) => row.dataUsed / (row.dataTotal || 1)],
    ['metadata_used_ratio', 'Share of metadata blocks in use', (row) => row.metadataUsed / (row.metadataTotal || 1)],
    ['writable', '1 in the mode rw', (row) => row.mode === 'rw'],
  ]);
  add('array', arrays, [
    ['members', 'Members in its table', (row) => row.members],
    ['members_in_sync', 'Members that have all the data', (row) => row.inSync],
    ['syncing', '1 during a resync, a recovery or a scrub', (row) => !['idle', 'frozen'].includes(row.action)],
    ['sync_progress_ratio', 'Share of that which is done', (row) => row.progress],
    ['mismatched_sectors', 'What the last check found', (row) => row.mismatchedSectors],
  ]);
  add('cache', caches, [
    ['read_hits_total', 'Blocks read from the fast device', (row) => row.readHits],
    ['read_misses_total', 'Blocks read from the origin', (row) => row.readMisses],
    [
      'write_hits_total',
      'Blocks written that were on the fast device, or that a writecache took',
      (row) => row.writeHits,
    ],
    ['write_misses_total', 'The other blocks written', (row) => row.writeMisses],
    ['size_bytes', 'Room on the fast device', (row) => row.bytes],
    ['used_bytes', 'What it holds', (row) => row.usedBytes],
    ['dirty_bytes', 'What the origin lacks', (row) => row.dirtyBytes],
  ]);
  add('export', exports, [
    ['iops_limit', 'Its limit on requests a second, or 0', (row) => row.iops ?? 0],
    ['bandwidth_limit_bytes', 'Its limit on bytes a second, or 0', (row) => row.bandwidth ?? 0],
  ]);
  addWaits(registry, exports);
  addMemory(registry, memory);
  const options = { help: '1 if "dmstack status" finds it well', registers: [registry] };
  new Gauge({ ...options, name: 'dmstack_well' }).set(Number(status.well));
  const items = new Gauge({ ...options, name: 'dmstack_object_well', labelNames: ['kind', 'name', 'state'] });
  for (const { kind, name, state, well } of status.items) items.set({ kind, name, state }, Number(well));
  const graded = { help: '0 for well, 1 for a warning and 2 for a failure', registers: [registry] };
  new Gauge({ ...graded, name: 'dmstack_severity' }).set(SEVERITIES.indexOf(status.severity));
  const severities = new Gauge({ ...graded, name: 'dmstack_object_severity', labelNames: ['kind', 'name'] });
  for (const item of status.items)
    severities.set({ kind: item.kind, name: item.name }, SEVERITIES.indexOf(severityOf(item)));
  return registry;
}

let processMetrics: Registry | undefined;

/** Answers `GET /metrics` for Prometheus. */
export class MetricsServer {
  private readonly http = createServer(({ method, url }, response) => {
    if (method !== 'GET' || url?.split('?', 1)[0] !== '/metrics') response.writeHead(404).end('Try GET /metrics\n');
    else this.scrape(response).catch((error: unknown) => response.writeHead(500).end(messageOf(error)));
  }).setTimeout(TIMEOUT_MS);

  constructor(private readonly host: Host) {
    this.http.maxConnections = MAX_CONNECTIONS;
    this.http.on('connection', (socket) => {
      const leave = admit(socket, 'data', { warn: (line) => host.mapper.environment.log.warn(line) });
      if (leave) socket.once('close', leave);
    });
    if (!processMetrics)
      collectDefaultMetrics({ register: (processMetrics = new Registry()), eventLoopMonitoringPrecision: 100 });
  }

  listen(address: TcpAddress): Promise<TcpAddress> {
    return new Promise((resolve, reject) => {
      this.http.on('error', (error) => reject(at(`cannot listen on ${describeAddress(address)}`, error)));
      this.http.listen(address, () => resolve({ ...address, port: (this.http.address() as AddressInfo).port }));
    });
  }

  stopListening(): void {
    this.http.close().closeAllConnections();
  }

  async close(): Promise<void> {
    this.stopListening();
  }

  private async scrape(response: ServerResponse): Promise<void> {
    const registry = Registry.merge([registryOf(await readActivity(this.host)), processMetrics!]);
    const text = await registry.metrics();
    response.writeHead(200, { 'Content-Type': registry.contentType }).end(text);
  }
}
