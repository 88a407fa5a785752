import { ignore } from '../../core/runtime/async.js';
import { settlesWithin, sleep, systemClock as clock } from '../../core/runtime/environment.js';
import { invalid } from '../../core/runtime/errors.js';
import { bestGroup, type MultipathMap, type Path } from '../multipath/monitor/index.js';
import { setQueueing } from '../multipath/multipathd/actions.js';
import { FaultLog, isHarm } from './fault-log.js';
import { GroupLog, settingOf } from './group-log.js';
import { VerifyingLoad } from './load.js';
import { Recorder } from './recorder.js';
import type { Measure, ScenarioResult } from './result.js';
import { DrillRig, type RigOptions } from './rig.js';
import { type Action, type Metric, METRICS, type Scenario, type Step } from './scenario.js';

const CALM_MS = 500;
const POLL_MS = 5;
const WAIT_SLACK_MS = 3000;
const LONGEST_WAIT_MS = 600_000;
const LOOK_MS = 20;
const DELAYS = ['max_polling_interval', 'san_path_err_recovery_time', 'failback', 'marginal_path_err_recheck_gap_time'];

type PathAction = Exclude<Action, 'sleep' | 'failover' | 'giveback' | 'transition'>;

class Drill {
  private readonly recorder: Recorder;
  private readonly groups: GroupLog;
  private readonly faults: FaultLog;
  private readonly notes: string[];
  private readonly map: MultipathMap;
  /** The group that was in use at the start. */
  private home: readonly Path[] = [];
  private healedAt = 0;
  /** When the map was last seen to lack a path, or away from its group. */
  private unwellAt = 0;
  private isOver = false;

  constructor(
    private readonly rig: DrillRig,
    private readonly scenario: Scenario,
  ) {
    this.map = rig.map;
    this.recorder = new Recorder(rig);
    this.groups = new GroupLog(rig.map);
    this.faults = new FaultLog(rig.names, 1000 * rig.map.noPathRetry.seconds, () => this.elapsed);
    this.notes = [...new Set(rig.warnings.map((warning) => warning.replace(/^(sd\w+|iscsi:\S+): /, '')))];
    if (this.map.settings.text('reservation_key'))
      this.notes.push('the scratch disk has no reservations, so reservation_key is not tried');
  }

  async run(seed: number): Promise<ScenarioResult> {
    const { rig, map, scenario, recorder } = this;
    const { device } = rig;
    const load = new VerifyingLoad(device, seed, (ms, hasSucceeded) => {
      recorder.noteLatency(ms);
      this.faults.noteRequest(ms, hasSucceeded);
    });
    const watching = this.watchGroups();
    let failback;
    try {
      await sleep(clock, CALM_MS);
      this.home = await this.groups.inUse();
      await this.playSteps();
      failback = await this.healEverything();
      await sleep(clock, CALM_MS);
    } finally {
      const stopping = load.stop();
      if (!(await settlesWithin(clock, this.maxWaitMs, stopping))) await setQueueing(map, false);
      await stopping;
      this.isOver = true;
      await watching;
    }
    await setQueueing(map, false);
    await device.flush().catch(ignore); // What it could not write shows as lost.
    const { detect, stall, faults, ...recorded } = recorder.summary();
    const lost = load.countLost(await rig.storedBytes());
    const { throughput, hadOutage, excused } = this.faults;
    const values = { detect, stall, failed: load.failed, wrong: load.wrong, lost, failback, faults, throughput };
    const isAllAskedFor = hadOutage && excused === load.failed;
    const limits = { wrong: 0, lost: 0, ...(!isAllAskedFor && { failed: excused }), ...scenario.limits };
    const shown = METRICS.filter((metric) => metric !== 'faults' || this.uses('errors') || limits.faults !== undefined);
    const measures = Object.fromEntries(
      shown.map((metric) => [metric, this.measure(metric, values[metric], limits[metric])]),
    );
    if (hadOutage) measures.failed!.askedFor = excused;
    return {
      name: scenario.name,
      passed: Object.values(measures).every(({ held }) => held),
      requests: load.requests,
      measures,
      groups: this.groups.summary(),
      notes: this.notes,
      ...recorded,
    };
  }

  private get elapsed(): number {
    return this.recorder.elapsed;
  }

  /** As long as the configuration could rightly take to react. */
  private get maxWaitMs(): number {
    const { settings, paths } = this.map;
    const tests = 2 * (settings.number('marginal_path_err_sample_time') ?? 0);
    const seconds = DELAYS.reduce((sum, keyword) => sum + (settings.number(keyword) ?? 0), tests);
    return Math.min(LONGEST_WAIT_MS, 1000 * seconds + (paths[0]?.link.timeoutMs ?? 0) + WAIT_SLACK_MS);
  }

  private uses(action: Action): boolean {
    return this.scenario.steps.some((step) => step.action === action);
  }

  private async watchGroups(): Promise<void> {
    for (; !this.isOver; await sleep(clock, LOOK_MS)) {
      this.recorder.lookAt(this.map.paths);
      for (const { name, tableState, link } of this.map.paths)
        if (tableState === 'active' && link.isConnected) this.faults.noteServing(name);
      if (this.home.length > 0) await this.isWell();
      await this.groups.look(Math.round(this.elapsed));
    }
  }

  private async playSteps(): Promise<void> {
    const { steps } = this.scenario;
    const repeats = steps.some(({ target }) => target === 'each');
    for (const each of repeats ? this.rig.names : ['']) for (const step of steps) await this.play(step, each);
  }

  private pathsOf({ action, target }: Step, each: string): string[] {
    const { rig } = this;
    if (target === '') return action === 'transition' ? rig.names : rig.array!.homePaths;
    const group = this.home.map(({ name }) => name);
    const names = { active: group.slice(0, 1), group, all: rig.names, each: [each] }[target] ?? [target];
    if (names.every((name) => rig.names.includes(name))) return names;
    throw invalid(`scenario ${this.scenario.name}: there is no path ${target}; raise --paths`);
  }

  private async play(step: Step, each: string): Promise<void> {
    const { action, target, ms } = step;
    const { rig, recorder } = this;
    if (action === 'sleep') return sleep(clock, ms);
    const names = this.pathsOf(step, each);
    if (!action.startsWith('await')) recorder.note('step', target ? `${action} ${names.join(', ')}` : action);
    if (action === 'errors' || isHarm(step)) for (const name of names) recorder.noteHarm(name);
    this.faults.begin(step, names);
    if (action === 'failover') await rig.array!.failOver(ms);
    else if (action === 'giveback') await rig.array!.giveBack(ms);
    else if (action === 'transition') await rig.array!.pause(ms);
    else await Promise.all(names.map(async (name) => this.perform(action, rig.stack.monitor.paths.find(name)!, step)));
    if (this.faults.end(step, names)) this.healedAt = this.elapsed;
  }

  private async perform(action: PathAction, path: Path, { ms, percent = 0, state }: Step): Promise<unknown> {
    const { storage, array } = this.rig;
    const { name, link } = path;
    const performers: Record<PathAction, () => unknown> = {
      kill: () => storage.kill(name),
      restart: () => storage.restart(name),
      'drop-writes': () => storage.restart(name, true),
      freeze: () => storage.setFrozen(name, true),
      thaw: () => storage.setFrozen(name, false),
      slow: () => link.inject({ kind: 'slow', ms }),
      flap: () => link.inject({ kind: 'flap', ms }),
      errors: () => link.inject({ kind: 'errors', percent }),
      clear: () => link.inject(undefined),
      state: () => array!.setState(name, state!),
      'await-failed': () => this.until(() => path.tableState !== 'active', `${name} was not failed`),
      'await-active': () => this.until(() => path.tableState === 'active', `${name} was not reinstated`),
    };
    return performers[action]();
  }

  private async until(condition: () => boolean | Promise<boolean>, otherwise: string): Promise<boolean> {
    for (const deadline = clock.now() + this.maxWaitMs; !(await condition()); await sleep(clock, POLL_MS)) {
      if (clock.now() < deadline) continue;
      this.notes.push(`${otherwise} within ${this.maxWaitMs / 1000} s`);
      return false;
    }
    return true;
  }

  /** Resolves with how long after the last repair all paths were active and the first group was in use again. */
  private async healEverything(): Promise<number | null> {
    const { rig, map } = this;
    const paths = rig.stack.monitor.paths.listed.filter((path) => path.isMonitored);
    const wasHarmed = this.faults.hasHarm;
    this.faults.endAll();
    await rig.array?.repair();
    for (const { name, link } of paths) {
      link.inject(undefined);
      rig.storage.setFrozen(name, false);
      if (!rig.storage.isRunning(name)) await rig.storage.restart(name);
    }
    if (wasHarmed || this.healedAt === 0) this.healedAt = this.elapsed;
    if (!(await this.until(() => this.hasEveryPath, 'some path was not reinstated'))) return null;
    const mayMove = !['manual', 'followover'].includes(map.settings.text('failback')!);
    const arrived = mayMove
      ? await this.until(() => this.isWell(), 'the map did not fail back')
      : await sleep(clock, rig.array ? CALM_MS : POLL_MS).then(() => this.isWell());
    return arrived ? Math.max(0, this.unwellAt + POLL_MS - this.healedAt) : null;
  }

  private get hasEveryPath(): boolean {
    const hasAll = this.rig.stack.monitor.paths.listed.every(
      (path) => !path.isMonitored || path.tableState === 'active',
    );
    if (!hasAll) this.unwellAt = this.elapsed;
    return hasAll;
  }

  private async isWell(): Promise<boolean> {
    const { rig, map } = this;
    const group = await this.groups.inUse();
    // On an array, the first group is the best again once the monitor has seen all its ports.
    const mayBeAnother = !rig.array && map.settings.text('failback') !== 'manual';
    const isHome =
      group.includes(this.home[0]!) || (mayBeAnother && group[0] === map.groups[bestGroup(map.groups)]?.[0]);
    if (!isHome) this.unwellAt = this.elapsed;
    return this.hasEveryPath && isHome;
  }

  private measure(metric: Metric, exact: number | null, limit: number | undefined): Measure {
    const value = exact === null ? null : Math.round(exact);
    const { settings } = this.map;
    const { hadOutage } = this.faults;
    const timeout = this.uses('freeze') ? 'fast_io_fail_tmo' : undefined;
    const isShaky = this.uses('flap') || this.uses('errors');
    const holder = (...keywords: string[]): string | undefined =>
      keywords.find((keyword) => isShaky && settings.number(keyword) !== undefined);
    const keywords: Partial<Record<Metric, string>> = {
      detect: timeout,
      stall: hadOutage ? 'no_path_retry' : (timeout ?? (this.uses('slow') ? 'path_selector' : undefined)),
      failed: hadOutage ? 'no_path_retry' : undefined,
      failback: holder('marginal_path_err_sample_time', 'san_path_err_recovery_time') ?? 'failback',
      faults: holder('marginal_path_double_failed_time', 'san_path_err_threshold') ?? 'polling_interval',
      throughput: hadOutage
        ? 'no_path_retry'
        : (timeout ?? (this.home.length > 1 ? 'path_selector' : 'path_grouping_policy')),
    };
    const keyword = keywords[metric];
    const governedBy = keyword ? settingOf(settings, keyword) : null;
    const held = limit === undefined || (value !== null && (metric === 'throughput' ? value >= limit : value <= limit));
    return { value, limit: limit ?? null, held, governedBy };
  }
}

/** Each scenario gets a fresh stack and a blank disk. */
export function runScenario(scenario: Scenario, options: RigOptions): Promise<ScenarioResult> {
  return DrillRig.with(options, (rig) => new Drill(rig, scenario).run(options.seed));
}
