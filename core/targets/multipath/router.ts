import type { PathDevice } from '../../block/block-device.js';
import type { Pages } from '../../block/pages.js';
import { RetryBudget } from '../../block/retry-budget.js';
import type { Route } from '../../guard/index.js';
import { Signal } from '../../runtime/async.js';
import { about } from '../../runtime/environment.js';
import { codeOf, isBug, isDiskRefusal, messageOf, Outage, TryAgain, Standby } from '../../runtime/errors.js';
import { spaced } from '../../target-api/arguments.js';
import { Requeue, type Routing, type TargetContext } from '../../target-api/target.js';
import { Activator } from './activator.js';
import type { Group, Path } from './group.js';
import { featureWords, type MultipathLine } from './table-line.js';

/** What messages have taken out of use, by places in the table. */
export interface Settings {
  failedPaths: number[];
  disabledGroups: number[];
}

/** Sends each request down a live path of the current group, and fails over. It belongs to one table. */
export class Router implements Route, Routing {
  readonly groups: readonly Group[];
  private readonly groupOf = new Map<Path, Group>();
  /** The paths that a message has failed. Any other gets a new chance at a restart. */
  private readonly withdrawn = new Set<Path>();
  private current: Group | undefined;
  private next: Group | undefined;
  private livePaths: number;
  /** Linux reports I/O as queued from the load until a group is first chosen. */
  private neverChosen = true;
  private readonly activator: Activator;
  /** The group that has carried out a request since it was last activated. */
  private proven: Group | undefined;
  private suspension: 'flush' | 'noflush' | undefined;
  private readonly changed = new Signal();

  constructor(
    private readonly line: MultipathLine,
    private readonly context: TargetContext,
  ) {
    this.groups = line.groups;
    this.next = line.firstGroup;
    this.activator = new Activator(line, context.clock, (path, reason) => this.fail(path, reason));
    for (const group of this.groups) for (const path of group.paths) this.groupOf.set(path, group);
    const { failedPaths = [], disabledGroups = [] } = (context.known?.settings ?? {}) as Partial<Settings>;
    for (const [i, group] of this.groups.entries()) group.disabled = disabledGroups.includes(i);
    for (const path of this.paths.filter((_, i) => failedPaths.includes(i))) {
      this.withdrawn.add(path);
      this.groupOf.get(path)!.setActive(path, false);
    }
    this.livePaths = this.groupOf.size - this.withdrawn.size;
  }

  get settings(): Settings | undefined {
    const failedPaths = this.paths.flatMap((path, i) => (this.withdrawn.has(path) ? i : []));
    const disabledGroups = this.groups.flatMap(({ disabled }, i) => (disabled ? i : []));
    return failedPaths.length + disabledGroups.length > 0 ? { failedPaths, disabledGroups } : undefined;
  }

  get paths(): Path[] {
    return [...this.groupOf.keys()];
  }

  /** A port on standby may not know them. */
  get pages(): Pages | undefined {
    return this.paths.map(({ device }) => device.traits.pages).find((pages) => pages?.bytes);
  }

  get isStopping(): boolean {
    return this.suspension === 'flush';
  }

  get hasLivePath(): boolean {
    return this.livePaths > 0;
  }

  get queues(): boolean {
    return this.line.features.queueIfNoPath;
  }

  get features(): string {
    return featureWords(this.line.features).join(' ');
  }

  get handler(): string {
    return this.handlerWords(true).join(' ');
  }

  /** Fails only when the disk refuses, or when no path is left and the map does not queue. */
  async send<T>(bytes: number, attempt: (device: PathDevice) => Promise<T>, writes = false): Promise<T> {
    for (let refusers: Path[] | undefined, retryBudget: RetryBudget | undefined; ;) {
      const group = this.activator.work ? undefined : this.chooseGroup();
      if (!group || this.activator.work) {
        await (this.activator.work ?? this.waitForPath());
        continue;
      }
      let chosen = group.choose(bytes);
      if (retryBudget?.wasPutOffBy(chosen.device)) chosen = untried(group, retryBudget) ?? chosen;
      const path = writes && (chosen.device.readOnly || refusers) ? this.writer(chosen, refusers) : chosen;
      if (!path) {
        await this.waitForPath();
        continue;
      }
      path.inFlight++;
      path.inFlightBytes += bytes;
      try {
        const sentAt = group.isTimed && bytes > 0 ? this.context.clock.now() : undefined;
        const result = await attempt(path.device);
        if (sentAt !== undefined) this.groupOf.get(path)!.onAnswer(path, sentAt);
        this.proven = group;
        return result;
      } catch (error) {
        if (writes && isWriteProtection(error)) {
          const refused = (refusers = [...(refusers ?? []), path]);
          if (this.paths.some((other) => other.active && mayWrite(other, refused))) continue;
        }
        if (isDiskRefusal(error) || isBug(error)) throw error;
        await this.holdOrFail(path.device, error, (retryBudget ??= new RetryBudget(this.context.clock)));
        if (!this.hasLivePath && !this.line.features.queueIfNoPath) throw noPathLeft();
      } finally {
        path.inFlight--;
        path.inFlightBytes -= bytes;
      }
    }
  }

  fail(path: Path, reason: string): void {
    if (!path.active) return;
    path.failures++;
    const { log } = this.context;
    const left = `remaining active paths: ${this.livePaths - 1}`;
    about(log, 'failing path').warn(`failing path ${path.label} (${path.number}): ${reason}; ${left}`);
    const outcome = `no path is left, so requests ${this.queues ? 'wait' : 'fail'}`;
    if (this.livePaths === 1) about(log, outcome).warn(outcome);
    this.setActive(path, false);
  }

  withdraw(path: Path): void {
    this.withdrawn.add(path);
    this.fail(path, 'told to by a message');
  }

  /** After an error that is not the disk's. It resolves when the request should be sent again, down whatever path is live. */
  async holdOrFail(device: PathDevice, error: unknown, retryBudget: RetryBudget): Promise<void> {
    const paths = this.paths.filter((path) => path.device === device);
    const tryAgain = error instanceof TryAgain ? error : device.tryAgain;
    const hasAlternative = this.paths.some(
      (other) =>
        other.active && other.device !== device && !other.device.tryAgain && !retryBudget.wasPutOffBy(other.device),
    );
    if (!tryAgain || !retryBudget.lasts(device, tryAgain, hasAlternative))
      return paths.forEach((path) => this.fail(path, messageOf(error)));
    if (this.suspension === 'noflush') throw new Requeue();
    if (this.current && untried(this.current, retryBudget)) return;
    await retryBudget.pause();
    if (error instanceof Standby && this.current) this.afterStandby(this.current);
  }

  reinstate(path: Path): void {
    if (path.active) return;
    this.withdrawn.delete(path);
    const log = about(this.context.log, 'reinstating path');
    log.info(`reinstating path ${path.label} (${path.number}); active paths: ${this.livePaths + 1}`);
    this.setActive(path, true);
    if (this.groupOf.get(path) === this.current) this.activate(this.current!);
  }

  setDisabled(group: Group, disabled: boolean): void {
    group.disabled = disabled;
    this.current = undefined;
    this.context.raiseEvent();
  }

  switchTo(group: Group): void {
    for (const other of this.groups) other.disabled = false;
    this.current = undefined;
    this.next = group;
    this.context.raiseEvent();
  }

  setQueueing(queueing: boolean): void {
    this.line.features.queueIfNoPath = queueing;
    this.changed.notify();
  }

  setSuspension(suspension: 'flush' | 'noflush' | undefined): void {
    this.suspension = suspension;
    this.changed.notify();
  }

  /** Linux leaves out the handler's settings. */
  table(withHandlerSettings = false): string {
    const groups = this.groups.flatMap((group) => group.tableWords());
    return spaced([this.features, ...this.handlerWords(withHandlerSettings), ...this.headerWords(), ...groups]);
  }

  status(): string {
    const queued = Number(this.neverChosen || this.activator.work !== undefined);
    const groups = this.groups.flatMap((group) => group.statusWords(group === this.current));
    return spaced([2, queued, this.activator.attempts, 0, ...this.headerWords(), ...groups]);
  }

  private handlerWords(withSettings: boolean): (string | number)[] {
    const { handler } = this.line;
    const words = handler ? [handler.name, ...(withSettings ? handler.settings : [])] : [];
    return [words.length, ...words];
  }

  private headerWords(): number[] {
    const upcoming = this.next ?? this.current ?? this.groups[0];
    const number = upcoming ? this.groups.indexOf(upcoming) + 1 : 0;
    return [this.groups.length, number];
  }

  private setActive(path: Path, active: boolean): void {
    this.groupOf.get(path)!.setActive(path, active);
    this.livePaths += active ? 1 : -1;
    this.changed.notify();
    this.context.raiseEvent({
      DM_ACTION: active ? 'PATH_REINSTATED' : 'PATH_FAILED',
      DM_PATH: path.number,
      DM_NR_VALID_PATHS: String(this.livePaths),
    });
  }

  /** The group stays until it has no live path or is switched: failing back is the monitor's decision. */
  private chooseGroup(): Group | undefined {
    if (this.current?.usable && !this.next) return this.current;
    this.neverChosen = false;
    if (!this.hasLivePath) return (this.current = undefined);
    const candidates = [this.next, this.current, ...this.groups.filter((group) => !group.disabled), ...this.groups];
    this.next = undefined;
    this.current = candidates.find((group) => group?.usable)!;
    this.activate(this.current);
    return this.current;
  }

  /** One path may be read-only while the disk is not. Undefined while every path that could write is down. */
  private writer(chosen: Path, refusers: Path[] = []): Path | undefined {
    const able = this.paths.filter((path) => mayWrite(path, refusers));
    return able.length === 0 || able.includes(chosen) ? chosen : able.find((path) => path.active);
  }

  private async waitForPath(): Promise<void> {
    if (!this.line.features.queueIfNoPath || this.suspension === 'flush') throw noPathLeft();
    if (this.suspension === 'noflush') throw new Requeue();
    await this.changed.wait();
  }

  private activate(group: Group): void {
    this.proven = undefined;
    this.activator.activate(group);
  }

  /** A group that worked was put on standby by the array or another host. Switching back would start a tug of war. */
  private afterStandby(group: Group): void {
    if (this.proven !== group) return this.activate(group);
    this.proven = undefined;
    this.activator.follow(group, (served) => {
      if (this.current === group) this.switchTo(served);
    });
  }
}

function untried(group: Group, retryBudget: RetryBudget): Path | undefined {
  return group.paths.find((path) => path.active && !path.device.readOnly && !retryBudget.wasPutOffBy(path.device));
}

function mayWrite(path: Path, refusers: Path[]): boolean {
  return !path.device.readOnly && !refusers.includes(path);
}

function isWriteProtection(error: unknown): boolean {
  return ['EROFS', 'EPERM'].includes(codeOf(error));
}

function noPathLeft(): Outage {
  return new Outage('no path is left, and the map does not queue');
}
