import { type Environment, settlesWithin } from '../../../../core/runtime/environment.js';
import { messageOf, TryAgain } from '../../../../core/runtime/errors.js';
import { CHECKER_VENDORS, vendorFor } from './array-kind.js';
import type { Path } from './path.js';
import { priorityOf } from './priority.js';
import { warnOnce } from './warnings.js';

const OTHER_PORTS_MS = 1000;

function hasPortStates({ link, settings }: Path): boolean {
  return link.portAccess !== undefined || (link.vendorCommands !== undefined && vendorFor(settings) !== undefined);
}

/** Keeps the priorities of paths up to date, and knows which of them the maps have acted on. */
export class Priorities {
  private readonly known = new WeakMap<Path, number>();

  constructor(private readonly environment: Environment) {}

  /** A port that is changing its state keeps its priority, unless `whileChanging` gives another. */
  async update(path: Path, whileChanging?: number): Promise<void> {
    if (!path.isMonitored) return;
    const { settings, link } = path;
    const checker = settings.text('path_checker')!;
    const warnings: string[] = [];
    try {
      const priority = await priorityOf(path, this.environment);
      if (priority === undefined && !link.isConnected) return;
      path.priority = priority ?? 1;
      if (priority === undefined)
        warnings.push(`prio ${settings.text('prio')} is not supported on a disk of this kind, so its priority is 1`);
    } catch (error) {
      if (!(error instanceof TryAgain)) warnings.push(`cannot get its priority: ${messageOf(error)}`);
      path.priority = (error instanceof TryAgain ? whileChanging : undefined) ?? Math.max(0, path.priority);
    }
    if (path.checker !== checker && !link.portAccess && (CHECKER_VENDORS[checker] || checker === 'cciss_tur'))
      warnings.push(`path_checker ${checker} is not supported on a disk of this kind, so tur is used`);
    if (warnings.length > 0) warnOnce(path, warnings.join('; '), this.environment.log);
  }

  /** Whether the priority has changed since the last call. */
  takeNews(path: Path): boolean {
    const isNew = this.known.get(path) !== path.priority;
    this.known.set(path, path.priority);
    return isNew;
  }

  /** An array changes its ports together. Going by the old state of the others would switch it back. */
  async updateOtherPorts(path: Path, paths: readonly Path[]): Promise<void> {
    if (!hasPortStates(path)) return;
    const others = paths.filter((other) => other !== path && other.isUsable && hasPortStates(other));
    // One that was unavailable or in transition may be ready now.
    for (const other of paths)
      if (other.state === 'down' && other.link.isConnected) other.untilCheck = Math.min(other.untilCheck, 1);
    const asking = Promise.all(others.map((other) => this.update(other, 0)));
    await settlesWithin(this.environment.clock, OTHER_PORTS_MS, asking);
    for (const other of others) if (this.takeNews(other) && other.untilCheck > 1) other.untilCheck = 1;
  }
}
