// The `multipath` target.
//
// - A request fails only when no path is left and the map does not queue, or when the disk refuses it. A refusal fails no path.
// - Every request passes its disk's write guard, so failover neither loses nor reorders a write.
// - A selector's state belongs to one group of one map.
import { type BlockIo, roundUp, SECTOR } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { guardedIo, type GuardShare, type WriteGuard } from '../../guard/index.js';
import { invalid, StackError } from '../../runtime/errors.js';
import type { Arguments } from '../../target-api/arguments.js';
import type { Routing, Target, TargetContext, TargetType, HealthAlert } from '../../target-api/target.js';
import type { Group, Path } from './group.js';
import { Router, type Settings } from './router.js';
import { readMultipathLine } from './table-line.js';

const MESSAGES = [
  'fail_path',
  'reinstate_path',
  'switch_group',
  'disable_group',
  'enable_group',
  'queue_if_no_path',
  'fail_if_no_path',
] as const;

class Multipath extends Forwarder implements Target {
  private readonly share: GuardShare;
  private io: BlockIo;
  private unwatch: ((() => void) | undefined)[] = [];
  private suspended = false;
  private isRunning = false;
  private uniting: Promise<void> | undefined;

  constructor(
    private readonly router: Router,
    private readonly context: TargetContext,
  ) {
    super();
    this.share = context.guardOfPaths();
    this.io = this.followGuard();
    this.share.onMove = () => {
      this.io = this.followGuard();
      if (this.isRunning) this.guard.settler.resume(router);
    };
  }

  get guard(): WriteGuard {
    return this.share.guard;
  }

  get routing(): Routing {
    return this.router;
  }

  private followGuard(): BlockIo {
    const { router, context } = this;
    const unit = router.paths.reduce((largest, { device }) => Math.max(largest, device.traits.sectorSize), SECTOR);
    const hasWholeUnits = router.paths.every(({ device }) => device.size >= roundUp(context.length, unit));
    for (const unwatch of this.unwatch) unwatch?.();
    this.unwatch = router.paths.flatMap((path) => [
      this.guard.watch(path.device),
      path.device.watchLoss?.((reason) => path.device.tryAgain ?? router.fail(path, reason)),
    ]);
    return guardedIo(this.guard, router, hasWholeUnits || context.length % unit === 0 ? unit : SECTOR);
  }

  /** Call when it may have a path again. */
  private resumeGuard(): void {
    const { share, router, uniting } = this;
    share.guard.settler.resume(router);
    this.uniting = Promise.all([uniting, share.unite(router)]).then(() => undefined);
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.io, offset);
  }

  get lossCount(): number {
    return this.share.lossCount;
  }

  get obstacle(): string | undefined {
    return !this.router.hasLivePath && this.router.queues ? `${this.context.deviceName()} has no path` : undefined;
  }

  healthAlert(): HealthAlert | undefined {
    const { paths, hasLivePath, queues } = this.router;
    const failed = paths.filter((path) => !path.active).map((path) => `${path.label} (${path.number})`);
    if (hasLivePath && failed.length === 0) return undefined;
    const next = `bring a path back, then run "dmstack dmsetup message ${this.context.deviceName()} 0 reinstate_path PATH"`;
    return hasLivePath
      ? { state: 'degraded', cause: `these paths have failed: ${failed.join(', ')}`, next, isWarning: true }
      : { state: 'no path', cause: `no path is left, so requests ${queues ? 'wait' : 'fail'}`, next };
  }

  table(): string {
    return this.router.table();
  }

  saved(): string {
    return this.router.table(true);
  }

  settings(): Settings | undefined {
    return this.router.settings;
  }

  status(): string {
    return this.router.status();
  }

  async message(words: Arguments): Promise<string | void> {
    const { router } = this;
    const message = words.choice('message', MESSAGES);
    if (this.suspended) throw new StackError('EBUSY', 'the map is suspended; resume it first');
    switch (message) {
      case 'queue_if_no_path':
      case 'fail_if_no_path':
        words.finish();
        return router.setQueueing(message === 'queue_if_no_path');
      case 'switch_group':
        return router.switchTo(this.readGroup(words));
      case 'disable_group':
      case 'enable_group':
        return router.setDisabled(this.readGroup(words), message === 'disable_group');
      case 'fail_path':
        return (await this.readPaths(words)).forEach((path) => router.withdraw(path));
      case 'reinstate_path':
        for (const path of await this.readPaths(words)) {
          router.reinstate(path);
          this.guard.contact.up(path.device);
        }
        return this.resumeGuard();
    }
  }

  disown(): Promise<void> {
    return this.guard.disown();
  }

  stopWaiting(noflush: boolean): void {
    // A write may have landed late, and this may be the last flush.
    if (!noflush && this.router.hasLivePath) this.guard.doubts.needsReview ||= !this.guard.doubts.isEmpty;
    this.router.setSuspension(noflush ? 'noflush' : 'flush');
  }

  async suspend(): Promise<void> {
    await this.uniting;
    this.isRunning = false;
    await this.guard.settler.suspend(this.router);
    this.suspended = true;
  }

  resume(): void {
    this.suspended = false;
    this.router.setSuspension(undefined);
    this.isRunning = true;
    this.resumeGuard();
  }

  close(): void {
    this.share.onMove = undefined;
    void this.guard.settler.suspend(this.router);
    for (const unwatch of this.unwatch) unwatch?.();
  }

  private readGroup(words: Arguments): Group {
    const number = words.integer('priority group number', 1, this.router.groups.length);
    words.finish();
    return this.router.groups[number - 1]!;
  }

  private async readPaths(words: Arguments): Promise<Path[]> {
    const name = words.word('path');
    words.finish();
    const number = await this.context.numberOf(name);
    const paths = this.router.paths.filter((path) => path.number === number);
    if (paths.length === 0) throw invalid(`${number} is not a path of this map; "dmsetup table" lists them`);
    return paths;
  }
}

export const multipath: TargetType = {
  name: 'multipath',
  version: [1, 14, 0],
  usage:
    '#FEATURES FEATURE... #HANDLER HANDLER... #GROUPS FIRST_GROUP {SELECTOR #ARGS ARG... #PATHS #PATH_ARGS {DEVICE ARG...}...}...',
  create: async (args, context) => new Multipath(new Router(await readMultipathLine(args, context), context), context),
};
