import { VALID_WWID } from '../../../conf/stack-ini.js';
import { judge, resolveSettings } from '../../../conf/settings/resolve.js';
import { SECTOR } from '../../../core/block/block-device.js';
import { RetryBudget } from '../../../core/block/retry-budget.js';
import { ignore, Mutex } from '../../../core/runtime/async.js';
import { about, awake, type Environment, settlesWithin } from '../../../core/runtime/environment.js';
import { codeOf, isDiskRefusal, NotOurs, TryAgain, StackError, Standby } from '../../../core/runtime/errors.js';
import type { MultipathMap } from './maps/map.js';
import { type Maps, stranger } from './maps/maps.js';
import { canBeActivated, CHECKER_VENDORS, handlerFor, vendorFor } from './paths/array-kind.js';
import { runCallout } from './paths/callout.js';
import { type CheckResult, type Fault, faultOf, type Finding, isFault } from './paths/condition.js';
import { reviewHold } from './paths/marginal.js';
import type { Path } from './paths/path.js';
import { Priorities } from './paths/priorities.js';
import { warnOnce } from './paths/warnings.js';

const MAX_TOLD_CAUSES = 4;

/** Checks one path at a time, and acts on the result. A check never waits for another path's, except to compare disks. */
export class PathChecker {
  private readonly priorities: Priorities;
  private readonly oneAtATime = new Mutex();
  /** Those of each path's present outage. */
  private readonly toldCauses = new WeakMap<Path, string[]>();
  private readonly askedForSize = new WeakMap<Path, number>();

  constructor(
    private readonly maps: Maps,
    private readonly environment: Environment,
    private readonly onGrowth: () => void,
    private readonly stateFolder: string,
  ) {
    this.priorities = new Priorities(environment);
  }

  /** Applies the configuration to what is known of the path so far. */
  classify(path: Path): void {
    const { configuration } = this.maps.policy;
    // An array's own vendor is unknown until it has answered.
    const isKnown = path.link.generation > 0 || !['iscsi', 'nvme', 'rbd'].includes(path.link.endpoint.protocol);
    const subject = isKnown ? path.subject : { ...path.subject, vendor: path.spec.vendor, product: path.spec.product };
    const { blacklistedBy } = judge(configuration, subject);
    if (blacklistedBy && !path.blacklisted) {
      this.environment.log.info(
        `${path.name}: blacklisted by its ${blacklistedBy.kind}, on line ${blacklistedBy.rule.place!.line} of ${blacklistedBy.rule.place!.file}`,
      );
    }
    path.blacklisted = blacklistedBy !== undefined;
    path.isSpared &&= path.blacklisted;
    path.applySettings(resolveSettings(configuration, subject));
    path.link.vendorOf = (identity) => vendorFor(resolveSettings(configuration, path.subjectAs(identity)));
    if (path.settings.text('reservation_key')) path.link.keepSessionSteady(this.stateFolder, path.name);
  }

  /** Asks the path itself. It never rejects. */
  probe(path: Path): Promise<CheckResult> {
    return path.settings.isOn('force_sync') ? this.oneAtATime.run(() => this.examine(path)) : this.examine(path);
  }

  private async examine(path: Path): Promise<CheckResult> {
    const clock = awake(this.environment.clock);
    try {
      // A unit attention has the link check its disk, and says nothing of the path.
      const asking = this.ask(path).catch((error: Error) =>
        error instanceof TryAgain && path.link.isConnected && !path.link.isOpen
          ? this.ask(path)
          : Promise.reject(error),
      );
      // The check may only be waiting its turn on a slow link.
      for (let since = clock.now(); !(await settlesWithin(clock, path.checkTimeoutMs, asking)); since = clock.now()) {
        if (path.link.progressAt < since)
          throw new StackError(
            'ETIMEDOUT',
            `the ${path.checker} check took longer than ${path.checkTimeoutMs / 1000} s`,
          );
      }
      const state = await asking;
      if (!this.maps.of(path)) await this.identify(path);
      await this.updatePriority(path);
      return state;
    } catch (error) {
      if (path.link.portAccess?.kind === 'ana' && codeOf(error) === 'EIO') await this.updatePriority(path);
      return this.afterFailure(path, error);
    }
  }

  /** Acts on the result of a probe. Without `mayCreate`, a new map waits for the caller, so that it starts with all its paths. */
  async conclude(path: Path, probed: CheckResult, mayCreate = true): Promise<void> {
    if (probed === 'pending') return void (path.untilCheck = 1);
    const member = this.maps.of(path);
    const mayJoin = !isFault(probed) && path.isMonitored && !path.removal && path.wwid !== undefined;
    if (!member && !mayJoin) return this.record(path, probed);
    const map = member ?? this.maps.destinationOf(path);
    await map.turn.run(async () => {
      if (path.disabled || !path.isMonitored || this.maps.of(path) !== member) return;
      if (probed === 'ghost' && !member && this.awaitsActivePath(path, map)) {
        this.record(path, probed);
        return void (path.untilCheck = 1);
      }
      const wasUsable = path.isUsable && path.tableState === 'active';
      const wasMarginal = path.marginal;
      let state: CheckResult = isFault(probed)
        ? probed
        : await this.confirm(path, map, probed === 'ghost').then(
            () => probed,
            (error) => this.afterFailure(path, error),
          );
      if (state === 'pending') return void (path.untilCheck = 1);
      if (state === 'ghost' && member && this.isUselessGhost(path, map))
        state = { why: 'unusable', problem: 'it is on standby, and only the array can change that' };
      if (!isFault(state) && member && reviewHold(path, map, this.environment)) state = 'delayed';
      const isAble = (other: Path): boolean => other.isUsable && other.link.isConnected && !other.link.readOnly;
      const isSetAside = !isFault(state) && path.link.readOnly && map.paths.some(isAble);
      if (isSetAside) state = { why: 'set aside', problem: 'it is read-only, while another path can write' };
      this.record(path, state);
      const hasNewPriority = this.priorities.takeNews(path);
      if (!member && !path.isUsable && !isSetAside) return void (path.gate.trustedGeneration = undefined);
      if (!member) await map.cancelRemoval();
      if (!member) this.maps.join(path, map);
      if (map.name === undefined) return mayCreate ? this.maps.realise(map) : undefined;
      if (!member && map.paths.length === 1) map.noPathRetry.queueingDisabled = false;
      const isSteady = member && wasUsable === path.isUsable && !hasNewPriority && wasMarginal === path.marginal;
      const hasGrown = this.followGrowth(map);
      const isInLine = path.isUsable || path.tableState !== 'active';
      if (isSteady && isInLine && !hasGrown && !map.mayNeedLoad) return map.noPathRetry.review();
      if (!isSteady) await this.priorities.updateOtherPorts(path, map.paths);
      await map.update();
      if (hasGrown) this.onGrowth();
      if (path.isUsable) await map.failback.consider(wasUsable ? undefined : path);
    });
  }

  private async confirm(path: Path, map: MultipathMap, isOnStandby: boolean): Promise<void> {
    // Trust may be left from a map that is still being removed.
    if (!path.gate.isTrusted || this.maps.of(path) !== map) await this.maps.verify(path, map, isOnStandby);
    else if (!isOnStandby) await this.maps.prove(path, map);
    if (!path.link.isConnected) throw new StackError('ENOTCONN', path.link.problem);
    if (!path.gate.isTrusted) throw new StackError('ENOTCONN', 'it reconnected while it was being checked');
  }

  /** With `auto_resize`, a map takes the size that all its paths have. Those that are behind are asked again. */
  private followGrowth(map: MultipathMap): boolean {
    const size = Math.max(map.size, ...map.paths.map((path) => (path.isServing ? path.link.size : 0)));
    if (size === map.size || (map.settings.text('auto_resize') ?? 'never') === 'never') return false;
    const behind = map.paths.filter((path) => path.link.size < size);
    for (const path of behind.filter((other) => other.isServing && this.askedForSize.get(other) !== size)) {
      this.askedForSize.set(path, size);
      // The map keeps its size for as long as a path is behind.
      path.link.rescan().catch(ignore);
    }
    if (behind.length === 0) map.size = size;
    return behind.length === 0;
  }

  /** A path that is expected back stays as it is, unless it has no connection and another can take over. */
  private afterFailure(path: Path, error: unknown): Fault | 'pending' {
    const map = this.maps.of(path);
    const isPutOff = error instanceof TryAgain && !(error instanceof Standby);
    const tryAgain = isPutOff ? error : path.gate.tryAgain;
    const hasSuccessor = !path.link.isConnected && map?.paths.some((other) => other.isServing);
    const mayWait = map && path.isUsable && tryAgain && !hasSuccessor && !(error instanceof NotOurs);
    if (mayWait && (path.retryBudget ??= new RetryBudget(this.environment.clock)).lasts(path, tryAgain))
      return 'pending';
    return faultOf(error);
  }

  private async ask(path: Path): Promise<'up' | 'ghost'> {
    const { link } = path;
    await link.connect();
    // The checker depends on the kind of array.
    if (!this.maps.of(path)) this.classify(path);
    const { checker } = path;
    const isPinged = checker !== 'none' && checker !== 'directio' && checker !== 'readsector0';
    // Only a ping shows that a disk is no longer write protected.
    if (link.readOnly && !isPinged) await link.ping().catch(unlessRefused);
    // On Linux the driver watches an NVMe controller, so `none` does not leave it unchecked.
    if (checker === 'none' && link.endpoint.protocol !== 'nvme') return 'up';
    if (checker !== 'directio' && checker !== 'readsector0')
      return (await link.ping(CHECKER_VENDORS[checker]).catch(unlessRefused)) === 'standby' ? 'ghost' : 'up';
    await link.read(0, Buffer.alloc(Math.min(link.size, checker === 'directio' ? 8 * SECTOR : SECTOR)));
    return 'up';
  }

  private async identify(path: Path): Promise<void> {
    const reported = path.link.identity.wwid;
    if (reported && path.spec.wwid && reported !== path.spec.wwid)
      throw stranger(
        `it reports the WWID ${reported}, and ${path.spec.array === undefined ? 'stack.ini says' : 'the array had shown'} ${path.spec.wwid}`,
      );
    // A LUN that is in no map may have been given to another disk.
    if (reported && reported !== path.wwid && !path.spec.wwid) path.wwid = undefined;
    this.classify(path);
    const callout = path.settings.text('getuid_callout');
    if (path.wwid === undefined && !path.blacklisted) {
      const wwid = reported || (callout && (await runCallout(callout, path)));
      if (wwid && !VALID_WWID.test(wwid))
        throw new StackError('EINVAL', 'its WWID is over 120 characters, or has a space or a "/"');
      path.wwid = wwid || undefined;
      this.classify(path);
    }
    if (path.wwid === undefined && !path.blacklisted)
      warnOnce(
        path,
        'has no WWID, so it gets no map; add "wwid = ..." to its section of stack.ini',
        this.environment.log,
      );
    if (path.settings.text('vpd_vendor') === 'hp3par')
      path.volumeName = (await path.link.vendorCommands?.volumeName()) ?? '';
  }

  updatePriority(path: Path): Promise<void> {
    return this.priorities.update(path);
  }

  /** With `ghost_delay`, a new map waits for an active path, since one on standby would have to take the disk over. */
  private awaitsActivePath(path: Path, map: MultipathMap): boolean {
    if (map.hasDevice || map.paths.length > 0) return false;
    const now = this.environment.clock.now();
    const seconds = path.settings.number('ghost_delay') ?? 0;
    return now - (map.ghostSince ??= now) < 1000 * seconds;
  }

  /** Reinstating it would only start `no_path_retry` anew. */
  private isUselessGhost(path: Path, map: MultipathMap): boolean {
    const hasActivePath = map.paths.some((other) => other.state === 'up' && other.tableState === 'active');
    return path.tableState === 'failed' && !hasActivePath && !canBeActivated(path, handlerFor(map.paths, map.settings));
  }

  /** The interval is short after any change, and doubles while the path stays up. */
  private record(path: Path, finding: Finding): void {
    const shortest = path.settings.number('polling_interval')!;
    const longest = path.settings.number('max_polling_interval')!;
    const steady = finding === path.state && path.isUsable && path.tableState !== 'failed' && !path.link.readOnly;
    path.untilCheck = path.interval = steady ? Math.min(longest, 2 * path.interval) : shortest;
    if (isFault(finding)) this.tellDown(path, finding);
    else if (path.state === 'down')
      about(this.environment.log, path.portal && `up ${path.portal}`).info(`${path.name}: is up`);
    path.move(finding);
    path.retryBudget = undefined;
  }

  private tellDown(path: Path, { why, problem }: Fault): void {
    const { log } = this.environment;
    const portal = why === 'unreachable' ? path.portal : undefined;
    // A server that is coming up may refuse in two ways by turns.
    const told = path.state === 'down' ? (this.toldCauses.get(path) ?? []) : [];
    this.toldCauses.set(path, [problem, ...told.filter((cause) => cause !== problem)].slice(0, MAX_TOLD_CAUSES));
    if (problem !== path.problem && !told.includes(problem))
      return about(log, portal && `down ${portal}`).warn(`${path.name}: down: ${problem}`);
    const repeats = (other: Path): boolean =>
      other.settings.text('log_checker_err') === 'always' && !other.disabled && this.maps.of(other) !== undefined;
    if (!repeats(path)) return;
    // The first of a portal's lost paths speaks for all.
    const isMate = (other: Path): boolean => other.portal === portal && other.fault?.why === why && repeats(other);
    const [first = path, ...others] = portal ? this.maps.policy.order.filter(isMate) : [];
    const rest = others.length > 0 ? `, as are ${others.length} more of its portal's paths` : '';
    if (first === path) log.info(`${path.name}: still down${rest}: ${problem}`);
  }
}

/** A disk that refuses a request has answered, so the path works. */
function unlessRefused(error: unknown): void {
  if (!isDiskRefusal(error)) throw error;
}
