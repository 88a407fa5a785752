import { systemClock as clock } from '../../core/runtime/environment.js';
import type { Path } from '../multipath/monitor/index.js';
import { BUCKET_MS, type ScenarioResult } from './result.js';
import type { DrillRig } from './rig.js';

const MAX_EVENTS = 10_000;

type Summary = Pick<ScenarioResult, 'seconds' | 'events' | 'timeline'> & {
  detect: number | null;
  stall: number;
  faults: number;
};

/** Keeps the traffic, the latency and the events of one scenario. */
export class Recorder {
  private readonly began = clock.now();
  private readonly events: ScenarioResult['events'] = [];
  private readonly bytesByPath: Map<string, number[]>;
  private readonly worstLatencyMs: number[] = [];
  /** When each path that has not been noticed yet was harmed. */
  private readonly harmedAt = new Map<string, number>();
  private readonly failed = new Set<string>();
  private detectMs: number | null = null;
  private stallMs = 0;
  private faults = 0;

  constructor(rig: DrillRig) {
    const { mapper, monitor } = rig.stack;
    this.bytesByPath = new Map(rig.names.map((name) => [name, []]));
    rig.onTransfer = (name, bytes) => {
      const series = this.bytesByPath.get(name)!;
      series[this.bucket] = (series[this.bucket] ?? 0) + bytes;
    };
    if (rig.array) rig.array.onChange = (states) => this.note('array', states.join(' / '));
    mapper.subscribe(() => this.lookAt(monitor.paths.listed));
  }

  get elapsed(): number {
    return clock.now() - this.began;
  }

  note(kind: ScenarioResult['events'][0]['kind'], text: string): void {
    if (this.events.length < MAX_EVENTS) this.events.push({ ms: Math.round(this.elapsed), kind, text });
  }

  noteHarm(path: string): void {
    this.harmedAt.set(path, this.elapsed);
  }

  noteLatency(ms: number): void {
    const series = this.worstLatencyMs;
    const now = this.elapsed;
    // In every bucket that the request spent waiting, so that a stall shows for as long as it lasted.
    for (let bucket = Math.max(0, Math.floor((now - ms) / BUCKET_MS)); bucket * BUCKET_MS <= now; bucket++) {
      series[bucket] = Math.max(series[bucket] ?? 0, Math.round(10 * ms) / 10);
    }
    this.stallMs = Math.max(this.stallMs, ms);
  }

  /** A copy, since taking the rig down adds more. */
  summary(): Summary {
    const buckets = this.bucket + 1;
    const filled = (series: number[]): number[] => Array.from({ length: buckets }, (_, i) => series[i] ?? 0);
    return {
      detect: this.detectMs,
      stall: this.stallMs,
      faults: this.faults,
      seconds: Math.round(this.elapsed) / 1000,
      events: [...this.events],
      timeline: {
        bytesByPath: Object.fromEntries([...this.bytesByPath].map(([name, series]) => [name, filled(series)])),
        worstLatencyMs: filled(this.worstLatencyMs),
      },
    };
  }

  private get bucket(): number {
    return Math.floor(this.elapsed / BUCKET_MS);
  }

  /** A reload may reinstate a path too, with no event of its own. */
  lookAt(paths: readonly Path[]): void {
    for (const { name, tableState } of paths) if (tableState) this.notePath(name, tableState === 'failed');
  }

  private notePath(name: string, hasFailed: boolean): void {
    if (this.failed.has(name) === hasFailed) return;
    this.failed[hasFailed ? 'add' : 'delete'](name);
    this.note('path', `${name} ${hasFailed ? 'failed' : 'reinstated'}`);
    if (!hasFailed) return;
    this.faults++;
    const harmedAt = this.harmedAt.get(name);
    if (this.harmedAt.delete(name)) this.detectMs = Math.max(this.detectMs ?? 0, this.elapsed - harmedAt!);
  }
}
