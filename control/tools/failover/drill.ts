import { readFile } from 'node:fs/promises';
import { ignore } from '../../../core/runtime/async.js';
import { settlesWithin, sleep, systemClock as clock } from '../../../core/runtime/environment.js';
import { invalid } from '../../../core/runtime/errors.js';
import { bestGroup, type MultipathMap, type Path } from '../../monitor/index.js';
import { setQueueing } from '../../multipathd/actions.js';
import { VerifyingLoad } from './load.js';
import { BUCKET_MS, type Measure, type ScenarioResult } from './result.js';
import { type DrillOptions, DrillRig } from './rig.js';
import { type Action, type Metric, METRICS, type Scenario, type Step } from './scenario.js';

const CALM_MS = 500;
const POLL_MS = 5;
const PATIENCE_SLACK_MS = 3000;
const MAX_PATIENCE_MS = 600_000;
const HARMS: readonly Action[] = ['kill', 'freeze', 'flap', 'drop-writes'];
const HEALS: readonly Action[] = ['restart', 'thaw', 'clear'];

class Drill {
  private readonly began = clock.now();
  private readonly result: Pick<ScenarioResult, 'events' | 'notes' | 'timeline'>;
  private readonly map: MultipathMap;
  /** The group that was in use at the start. */
  private home: readonly Path[] = [];
  /** When each path that has not been noticed yet was harmed. */
  private readonly harmedAt = new Map<string, number>();
  private readonly harmed = new Set<string>();
  private healedAt = 0;
  private detectMs: number | null = null;
  private stallMs = 0;
  private lostEveryPath = false;

  constructor(
    private readonly rig: DrillRig,
    private readonly scenario: Scenario,
  ) {
    const [map] = rig.stack.monitor.maps.list();
    if (!map)
      throw invalid(
        `no map is made: ${rig.warnings.at(-1) ?? 'the file blacklists this disk; give the --wwid, --vendor and --product of a real one'}`,
      );
    this.map = map;
    const timeline = {
      bytesByPath: Object.fromEntries(rig.names.map((name) => [name, [] as number[]])),
      worstLatencyMs: [],
    };
    this.result = {
      events: [],
      notes: [...new Set(rig.warnings.map((warning) => warning.replace(/^sd\w+: /, '')))],
      timeline,
    };
  }

  async run(seed: number): Promise<ScenarioResult> {
    const { rig, map, scenario } = this;
    const device = rig.stack.mapper.named(map.label)!;
    this.observe();
    const load = new VerifyingLoad(device, seed, (ms) => this.noteLatency(ms));
    let failback;
    try {
      await sleep(clock, CALM_MS);
      this.home = await this.groupInUse();
      await this.playSteps();
      failback = await this.healEverything();
      await sleep(clock, CALM_MS);
    } finally {
      const stopping = load.stop();
      if (!(await settlesWithin(clock, this.patienceMs, stopping))) await setQueueing(map, false);
      await stopping;
    }
    await setQueueing(map, false);
    await device.flush().catch(ignore); // What it could not write shows as lost.
    const values = {
      detect: this.detectMs,
      stall: this.stallMs,
      failed: load.failed,
      wrong: load.wrong,
      lost: load.countLost(await readFile(rig.image)),
      failback,
    };
    // With every path gone, failing requests may be just what the file asks for.
    const limits = { wrong: 0, lost: 0, ...(!this.lostEveryPath && { failed: 0 }), ...scenario.limits };
    const measures = Object.fromEntries(
      METRICS.map((metric) => [metric, this.measure(metric, values[metric], limits[metric])]),
    ) as ScenarioResult['measures'];
    const { timeline } = this.result;
    const filled = (series: number[]): number[] => Array.from({ length: this.bucket + 1 }, (_, i) => series[i] ?? 0);
    return {
      name: scenario.name,
      passed: Object.values(measures).every(({ held }) => held),
      seconds: Math.round(this.elapsed) / 1000,
      requests: load.requests,
      measures,
      notes: this.result.notes,
      events: [...this.result.events], // Taking the rig down adds more.
      timeline: {
        bytesByPath: Object.fromEntries(
          Object.entries(timeline.bytesByPath).map(([name, series]) => [name, filled(series)]),
        ),
        worstLatencyMs: filled(timeline.worstLatencyMs),
      },
    };
  }

  private get elapsed(): number {
    return clock.now() - this.began;
  }

  private get bucket(): number {
    return Math.floor(this.elapsed / BUCKET_MS);
  }

  /** As long as the configuration could rightly take to react. */
  private get patienceMs(): number {
    const { settings, paths } = this.map;
    const seconds = ['max_polling_interval', 'san_path_err_recovery_time', 'failback'].reduce(
      (sum, keyword) => sum + (settings.number(keyword) ?? 0),
      0,
    );
    return Math.min(MAX_PATIENCE_MS, 1000 * seconds + (paths[0]?.link.timeoutMs ?? 0) + PATIENCE_SLACK_MS);
  }

  private observe(): void {
    const { rig, result } = this;
    rig.onTransfer = (name, bytes) => {
      const series = result.timeline.bytesByPath[name]!;
      series[this.bucket] = (series[this.bucket] ?? 0) + bytes;
    };
    rig.stack.mapper.subscribe((event) => {
      const path = rig.stack.monitor.paths.withNumber(event?.variables.DM_PATH ?? '');
      if (!path) return;
      const failed = event!.variables.DM_ACTION === 'PATH_FAILED';
      if (result.events.length < 10_000)
        result.events.push({
          ms: Math.round(this.elapsed),
          kind: 'path',
          text: `${path.name} ${failed ? 'failed' : 'reinstated'}`,
        });
      const harmedAt = failed ? this.harmedAt.get(path.name) : undefined;
      if (harmedAt === undefined) return;
      this.detectMs = Math.max(this.detectMs ?? 0, this.elapsed - harmedAt);
      this.harmedAt.delete(path.name);
    });
  }

  private noteLatency(ms: number): void {
    const series = this.result.timeline.worstLatencyMs;
    const now = this.elapsed;
    // In every bucket that the request spent waiting, so that a stall shows for as long as it lasted.
    for (let bucket = Math.max(0, Math.floor((now - ms) / BUCKET_MS)); bucket * BUCKET_MS <= now; bucket++) {
      series[bucket] = Math.max(series[bucket] ?? 0, Math.round(10 * ms) / 10);
    }
    this.stallMs = Math.max(this.stallMs, ms);
  }

  private async groupInUse(): Promise<readonly Path[]> {
    return this.map.groups[(await this.map.status())?.nextGroup ?? 0] ?? [];
  }

  private async playSteps(): Promise<void> {
    const { steps } = this.scenario;
    const repeats = steps.some((step) => 'target' in step && step.target === 'each');
    for (const each of repeats ? this.rig.names : ['']) for (const step of steps) await this.play(step, each);
  }

  private async play(step: Step, each: string): Promise<void> {
    if (step.action === 'sleep') return sleep(clock, step.ms);
    const [{ action, target, ms }, { rig }] = [step, this];
    const group = this.home.map(({ name }) => name);
    const names = { active: group.slice(0, 1), group, all: rig.names, each: [each] }[target] ?? [target];
    if (!names.every((name) => rig.names.includes(name)))
      throw invalid(`scenario ${this.scenario.name}: there is no path ${target}; raise --paths`);
    if (!action.startsWith('await'))
      this.result.events.push({ ms: Math.round(this.elapsed), kind: 'step', text: `${action} ${names.join(', ')}` });
    for (const name of HARMS.includes(action) ? names : []) {
      this.harmedAt.set(name, this.elapsed);
      this.harmed.add(name);
    }
    this.lostEveryPath ||= this.map.paths.every(({ name }) => this.harmed.has(name));
    await Promise.all(names.map(async (name) => this.perform(action, rig.stack.monitor.paths.find(name)!, ms)));
    if (!HEALS.includes(action)) return;
    this.healedAt = this.elapsed;
    for (const name of names) this.harmed.delete(name);
  }

  private async perform(action: Action, path: Path, ms: number): Promise<unknown> {
    const [{ rig }, { name, link }] = [this, path];
    const performers: Record<Action, () => unknown> = {
      kill: () => rig.kill(name),
      restart: () => rig.restart(name),
      'drop-writes': () => rig.restart(name, ['--drop-writes']),
      freeze: () => rig.signal(name, 'SIGSTOP'),
      thaw: () => rig.signal(name, 'SIGCONT'),
      slow: () => link.inject({ kind: 'slow', ms }),
      flap: () => link.inject({ kind: 'flap', ms }),
      clear: () => link.inject(undefined),
      'await-failed': () => this.until(() => path.tableState !== 'active', `${name} was not failed`),
      'await-active': () => this.until(() => path.tableState === 'active', `${name} was not reinstated`),
    };
    return performers[action]();
  }

  private async until(condition: () => boolean | Promise<boolean>, otherwise: string): Promise<boolean> {
    for (const deadline = clock.now() + this.patienceMs; !(await condition()); await sleep(clock, POLL_MS)) {
      if (clock.now() < deadline) continue;
      this.result.notes.push(`${otherwise} within ${this.patienceMs / 1000} s`);
      return false;
    }
    return true;
  }

  /** Resolves with how long after the last repair all paths were active and the first group was in use again. */
  private async healEverything(): Promise<number | null> {
    const { rig, map } = this;
    const paths = rig.stack.monitor.paths.listed.filter((path) => path.isMonitored);
    for (const { name, link } of paths) {
      link.inject(undefined);
      rig.signal(name, 'SIGCONT');
      if (!rig.isRunning(name)) await rig.restart(name);
    }
    if (this.harmed.size > 0 || this.healedAt === 0) this.healedAt = this.elapsed;
    if (!(await this.until(() => paths.every((path) => path.tableState === 'active'), 'some path was not reinstated')))
      return null;
    const isHome = async (): Promise<boolean> => {
      const group = await this.groupInUse();
      return (
        group.includes(this.home[0]!) ||
        (map.settings.text('failback') !== 'manual' && group === map.groups[bestGroup(map.groups)])
      );
    };
    const mayMove = !['manual', 'followover'].includes(map.settings.text('failback')!);
    const arrived = mayMove
      ? await this.until(isHome, 'the map did not fail back')
      : await sleep(clock, POLL_MS).then(isHome);
    return arrived ? this.elapsed - this.healedAt : null;
  }

  private measure(metric: Metric, exact: number | null, limit: number | undefined): Measure {
    const value = exact === null ? null : Math.round(exact);
    const uses = (action: Action): boolean => this.scenario.steps.some((step) => step.action === action);
    const timeout = uses('freeze') ? 'fast_io_fail_tmo' : undefined;
    const heldBack = uses('flap') && this.map.settings.number('san_path_err_threshold') !== undefined;
    const keywords: Partial<Record<Metric, string>> = {
      detect: timeout,
      stall: this.lostEveryPath ? 'no_path_retry' : (timeout ?? (uses('slow') ? 'path_selector' : undefined)),
      failed: this.lostEveryPath ? 'no_path_retry' : undefined,
      failback: heldBack ? 'san_path_err_recovery_time' : 'failback',
    };
    const keyword = keywords[metric];
    const setting = this.map.settings.values.get(keyword ?? '');
    const source = setting?.place ? `${setting.place.file}:${setting.place.line}` : (setting?.origin ?? 'built-in');
    const governedBy = keyword ? { keyword, value: setting?.text ?? 'unset', source } : null;
    return { value, limit: limit ?? null, held: limit === undefined || (value !== null && value <= limit), governedBy };
  }
}

/** Each scenario gets a fresh stack and a blank disk. */
export function runScenario(scenario: Scenario, options: DrillOptions): Promise<ScenarioResult> {
  return DrillRig.with(options, (rig) => new Drill(rig, scenario).run(options.seed));
}
