import type { BlockDevice } from '../../block/block-device.js';
import { Patience } from '../../block/patience.js';
import { Signal } from '../../runtime/async.js';
import { sleep } from '../../runtime/environment.js';
import { codeOf, isDiskRefusal, messageOf, Outage, Postponed, Standby } from '../../runtime/errors.js';
import { spaced } from '../../target-api/arguments.js';
import { Requeue, type TargetContext } from '../../target-api/target.js';
import type { Group, Path } from './group.js';
import { featureWords, type MultipathLine } from './table-line.js';

const DEFAULT_ACTIVATION_DELAY_MS = 2000;

/** Sends each request down a live path of the current group, and fails over. It belongs to one table. */
export class Router {
  readonly groups: readonly Group[];
  private readonly groupOf = new Map<Path, Group>();
  private current: Group | undefined;
  private next: Group | undefined;
  private livePaths: number;
  /** Linux reports I/O as queued from the load until a group is first chosen. */
  private neverChosen = true;
  private activation: Promise<void> | undefined;
  private activationAttempts = 0;
  private suspension: 'flush' | 'noflush' | undefined;
  private readonly changed = new Signal();

  constructor(
    private readonly line: MultipathLine,
    private readonly context: TargetContext,
  ) {
    this.groups = line.groups;
    this.next = line.firstGroup;
    for (const group of this.groups) for (const path of group.paths) this.groupOf.set(path, group);
    this.livePaths = this.groupOf.size;
  }

  get paths(): Path[] {
    return [...this.groupOf.keys()];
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

  /** Fails only when the disk refuses, or when no path is left and the map does not queue. */
  async send<T>(bytes: number, attempt: (device: BlockDevice) => Promise<T>, writes = false): Promise<T> {
    for (let refusers: Path[] | undefined, patience: Patience | undefined; ;) {
      const group = this.activation ? undefined : this.chooseGroup();
      if (!group || this.activation) {
        await (this.activation ?? this.waitForPath());
        continue;
      }
      let chosen = group.choose(bytes);
      if (patience?.wasPutOffBy(chosen.device)) chosen = untried(group, patience) ?? chosen;
      const path = writes && (chosen.device.readOnly || refusers) ? this.writer(chosen, refusers) : chosen;
      if (!path) {
        await this.waitForPath();
        continue;
      }
      path.inFlight++;
      path.inFlightBytes += bytes;
      try {
        return await attempt(path.device);
      } catch (error) {
        if (writes && isWriteProtection(error)) {
          const refused = (refusers = [...(refusers ?? []), path]);
          if (this.paths.some((other) => other.active && mayWrite(other, refused))) continue;
        }
        if (isDiskRefusal(error)) throw error;
        await this.holdOrFail(path.device, error, (patience ??= new Patience(this.context.clock)));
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
    this.context.log.warn(`failing path ${path.number}: ${reason}`);
    this.setActive(path, false);
  }

  /** After an error that is not the disk's. It resolves when the request should be sent again, down whatever path is live. */
  async holdOrFail(device: BlockDevice, error: unknown, patience: Patience): Promise<void> {
    const paths = this.paths.filter((path) => path.device === device);
    const postponement = error instanceof Postponed ? error : device.postponement;
    const hasAlternative = this.paths.some(
      (other) =>
        other.active && other.device !== device && !other.device.postponement && !patience.wasPutOffBy(other.device),
    );
    if (!postponement || !patience.lasts(device, postponement, hasAlternative))
      return paths.forEach((path) => this.fail(path, messageOf(error)));
    if (this.suspension === 'noflush') throw new Requeue();
    if (this.current && untried(this.current, patience)) return;
    await patience.pause();
    if (error instanceof Standby && this.current) this.activate(this.current);
  }

  reinstate(path: Path): void {
    if (path.active) return;
    this.context.log.info(`reinstating path ${path.number}`);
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

  table(): string {
    const groups = this.groups.flatMap((group) => group.tableWords());
    return spaced([...featureWords(this.line.features), ...this.headerWords(), ...groups]);
  }

  status(): string {
    const queued = Number(this.neverChosen || this.activation !== undefined);
    const groups = this.groups.flatMap((group) => group.statusWords(group === this.current));
    return spaced([2, queued, this.activationAttempts, ...this.headerWords(false), ...groups]);
  }

  private headerWords(withHandler = true): (string | number)[] {
    const { handler } = this.line;
    const upcoming = this.next ?? this.current ?? this.groups[0];
    const number = upcoming ? this.groups.indexOf(upcoming) + 1 : 0;
    return [...(handler && withHandler ? [1, handler] : [0]), this.groups.length, number];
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

  /** With a hardware handler, requests wait while the array is asked to serve the group's paths. */
  private activate(group: Group): void {
    if (!this.line.handler || this.activation) return;
    this.activationAttempts = 0;
    const attempts = group.paths.filter((path) => path.active).map((path) => this.activatePath(path));
    this.activation = Promise.all(attempts).then(() => (this.activation = undefined));
  }

  private async activatePath(path: Path): Promise<void> {
    const { activationRetries = 0, activationDelayMs = DEFAULT_ACTIVATION_DELAY_MS } = this.line.features;
    for (let attempt = 1; path.active; attempt++) {
      this.activationAttempts = Math.max(this.activationAttempts, attempt);
      try {
        return await path.device.activate?.();
      } catch (error) {
        if (codeOf(error) === 'EAGAIN' && attempt <= activationRetries)
          await sleep(this.context.clock, activationDelayMs);
        // Requests will be put off in turn, and they ask again.
        else if (error instanceof Postponed || path.device.postponement) return;
        else this.fail(path, messageOf(error));
      }
    }
  }
}

function untried(group: Group, patience: Patience): Path | undefined {
  return group.paths.find((path) => path.active && !path.device.readOnly && !patience.wasPutOffBy(path.device));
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
