import { ignore } from '../../runtime/async.js';
import { awake, settlesWithin, systemClock } from '../../runtime/environment.js';
import { StackError } from '../../runtime/errors.js';

/** The names of files with calls that were given up on and have not returned. Asking again would only take another thread. */
export class OverdueFiles {
  private readonly counts = new Map<string, number>();

  add(path: string, until: Promise<unknown>): void {
    this.counts.set(path, (this.counts.get(path) ?? 0) + 1);
    // Its caller has had a timeout already. Only the end of the call matters.
    void until.catch(ignore).then(() => {
      const left = this.counts.get(path)! - 1;
      if (left > 0) this.counts.set(path, left);
      else this.counts.delete(path);
    });
  }

  /** Gives up on `work` after a timeout. `undo` gets its result if that comes later. */
  async bounded<T>(
    path: string,
    timeoutMs: number,
    work: () => Promise<T>,
    undo: (late: T) => unknown = ignore,
  ): Promise<T> {
    if (!this.counts.has(path)) {
      const working = work();
      const clock = awake(systemClock);
      // The second wait is for a short stall of this process, after which the answer is already there.
      if ((await settlesWithin(clock, timeoutMs, working)) || (await settlesWithin(clock, 10, working))) return working;
      this.add(path, working.then(undo));
    }
    throw new StackError('ETIMEDOUT', `${path} does not answer; see to the disk or server that holds it`);
  }
}
