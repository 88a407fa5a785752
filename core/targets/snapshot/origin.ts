import { allFinished } from '../../runtime/async.js';
import { allEnded } from '../../runtime/dropped.js';
import type { KeptState } from '../../target-api/target.js';

export interface Follower {
  /** Copies out what it still shares of the range. If it rejects, the range must stay as it is. */
  preserve(offset: number, length: number): Promise<void> | undefined;
}

/** What the tables that name one origin share: its snapshots, and the changes to it that are under way. */
export class Origin implements KeptState {
  readonly snapshots = new Set<Follower>();
  /** The snapshot that is being merged into it. It is not among `snapshots`. */
  merging: Follower | undefined;
  private readonly changes = new Set<Promise<void>>();

  /** Runs `change` once no snapshot depends on the range any more. */
  change(offset: number, length: number, change: () => Promise<void>): Promise<void> {
    const copies: Promise<void>[] = [];
    for (const snapshot of this.snapshots) {
      const copying = snapshot.preserve(offset, length);
      if (copying) copies.push(copying);
    }
    const running = copies.length > 0 ? allFinished(copies).then(change) : change();
    const end = (): boolean => this.changes.delete(running);
    this.changes.add(running);
    running.then(end, end);
    return running;
  }

  /** Resolves once the changes that began without this snapshot have ended. */
  async add(snapshot: Follower): Promise<void> {
    this.snapshots.add(snapshot);
    await allEnded(this.changes);
  }

  async close(): Promise<void> {}
}
