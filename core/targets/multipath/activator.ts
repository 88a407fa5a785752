import type { HardwareHandler } from '../../block/block-device.js';
import { type Clock, sleep } from '../../runtime/environment.js';
import { codeOf, messageOf, TryAgain } from '../../runtime/errors.js';
import type { Group, Path } from './group.js';
import type { MultipathLine } from './table-line.js';

const DEFAULT_DELAY_MS = 2000;

/** Resolves with the first path that its array says it serves. One that hangs holds up only the answer "none". */
function firstServed(paths: readonly Path[], handler: HardwareHandler): Promise<Path | undefined> {
  const ask = async (path: Path): Promise<Path> =>
    (await path.device.isServed?.(handler)) ? path : Promise.reject(new Error('not served'));
  // Each path has said no or could not say, which both mean "none".
  return Promise.any(paths.map(ask)).catch(() => undefined);
}

/** Asks an array to serve a group, through the table's hardware handler. Without a handler it does nothing. */
export class Activator {
  /** Requests wait while this is set. */
  work: Promise<void> | undefined;
  attempts = 0;

  constructor(
    private readonly line: MultipathLine,
    private readonly clock: Clock,
    private readonly fail: (path: Path, reason: string) => void,
  ) {}

  activate(group: Group): void {
    this.run((handler) => this.bringUp(group, handler));
  }

  /** Tells `onServed` of another group that the array serves. Only if there is none does it activate this one. */
  follow(group: Group, onServed: (served: Group) => void): void {
    const others = this.line.groups.filter((other) => other !== group);
    this.run(async (handler) => {
      const path = await firstServed(
        others.flatMap(({ activePaths }) => activePaths),
        handler,
      );
      if (path) onServed(others.find(({ paths }) => paths.includes(path))!);
      else await this.bringUp(group, handler);
    });
  }

  private run(task: (handler: HardwareHandler) => Promise<void>): void {
    const { handler } = this.line;
    if (handler) this.work ??= task(handler).then(() => (this.work = undefined));
  }

  /** If a group spans two controllers, switching on the second would take the disk from the first. */
  private async bringUp({ activePaths }: Group, handler: HardwareHandler): Promise<void> {
    this.attempts = Math.min(1, activePaths.length);
    if (activePaths.length > 1 && (await firstServed(activePaths, handler))) return;
    await Promise.all(activePaths.map((path) => this.activatePath(path, handler)));
  }

  private async activatePath(path: Path, handler: HardwareHandler): Promise<void> {
    const { activationRetries = 0, activationDelayMs = DEFAULT_DELAY_MS } = this.line.features;
    for (let attempt = 1; path.active; attempt++) {
      this.attempts = Math.max(this.attempts, attempt);
      try {
        return await path.device.activate?.(handler);
      } catch (error) {
        if (codeOf(error) === 'EAGAIN' && attempt <= activationRetries) await sleep(this.clock, activationDelayMs);
        // Requests will be put off in turn, and they ask again.
        else if (error instanceof TryAgain || path.device.tryAgain) return;
        else this.fail(path, messageOf(error));
      }
    }
  }
}
