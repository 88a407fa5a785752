// The metrics of how clients share the daemon.
import { LATENCY_BOUNDS_MS, REQUEST_KINDS, WAIT_CAUSES } from '../../core/block/flow.js';
import type { Activity, ExportActivity } from '../multipath/multipathd/activity.js';
import { Counter, Gauge, type Histogram, type Registry } from './prometheus.js';

/** The library's own can only be given one value at a time, and ours are counted already. */
function latencyHistogram(exports: ExportActivity[]): Histogram {
  const name = 'dmstack_export_latency_seconds';
  const help = 'From the header of a request to its reply, with all waits';
  const values = exports.flatMap((row) =>
    REQUEST_KINDS.flatMap((kind) => {
      const { counts, milliseconds } = row.latencies[kind];
      const labels = { export: row.name, kind };
      let count = 0;
      const buckets = counts.map((inBucket, i) => ({
        metricName: `${name}_bucket`,
        labels: { ...labels, le: i < LATENCY_BOUNDS_MS.length ? LATENCY_BOUNDS_MS[i]! / 1000 : '+Inf' },
        value: (count += inBucket),
      }));
      const sum = { metricName: `${name}_sum`, labels, value: milliseconds / 1000 };
      return count === 0 ? [] : [...buckets, sum, { metricName: `${name}_count`, labels, value: count }];
    }),
  );
  return { name, get: async () => ({ name, help, type: 'histogram', values }) } as unknown as Histogram;
}

export function addWaits(registry: Registry, exports: ExportActivity[]): void {
  const waits = new Counter({
    name: 'dmstack_export_wait_seconds_total',
    help: 'Time that its connections were held back',
    labelNames: ['export', 'cause'],
    registers: [registry],
  });
  for (const { name, waitedMs } of exports)
    for (const cause of WAIT_CAUSES) waits.inc({ export: name, cause }, waitedMs[cause] / 1000);
  registry.registerMetric(latencyHistogram(exports));
}

export function addMemory(registry: Registry, { budgetBytes, usedBytes }: Activity['memory']): void {
  const options = { help: 'For requests, indexes, unflushed writes and caches', registers: [registry] };
  new Gauge({ ...options, name: 'dmstack_memory_budget_bytes' }).set(budgetBytes);
  const used = new Gauge({ ...options, name: 'dmstack_memory_used_bytes', labelNames: ['kind'] });
  for (const [kind, bytes] of Object.entries(usedBytes)) used.set({ kind }, bytes);
}
