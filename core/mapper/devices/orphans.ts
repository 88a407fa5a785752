import type { Range } from '../../block/overlay.js';
import { deferred } from '../../runtime/async.js';
import { collides, type Reach, type Reachable } from './claims.js';

interface Orphan {
  readonly reach: readonly Reach[];
  readonly ended: Promise<void>;
}

/**
 * The changes that are still under way for clients that have gone. One may take many steps, as zeroing through `crypt` does.
 * Its device's gate holds newer requests back. This does so for the changes that reach its range through another device.
 */
export class Orphans {
  private readonly all = new Set<Orphan>();

  get isEmpty(): boolean {
    return this.all.size === 0;
  }

  /** Returns what to call once the change has ended. */
  add(reach: readonly Reach[]): () => void {
    const ended = deferred();
    const orphan = { reach, ended: ended.promise };
    this.all.add(orphan);
    return () => {
      this.all.delete(orphan);
      ended.resolve();
    };
  }

  /** Resolves when one that is in the way has ended; undefined if there is none. */
  inTheWayOf(opened: Reachable, range: Range): Promise<void> | undefined {
    const wanted = opened.reach(range);
    // Whoever has suspended a device may write below it before the resume.
    const isInTheWay = (part: Reach): boolean =>
      !part.through.some(({ suspended }) => suspended) &&
      wanted.some((other) => other.node === part.node && collides(other, part));
    return [...this.all].find(({ reach }) => reach[0]?.node !== wanted[0]?.node && reach.some(isInTheWay))?.ended;
  }
}
