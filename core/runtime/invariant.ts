// What happens when we meet a bug of our own: the device that it is in stops, and the others go on.
import { channel } from 'node:diagnostics_channel';
import { BrokenInvariant, isBug, Stopped } from './errors.js';

/** Gets every bug, even one that a layer catches. The simulators listen here. */
const BUGS = channel('dmstack:bug');

/** Stops one device, for the rest of the daemon's life. To its layers, that is an outage of every disk. */
export class FailStop {
  /** Set once it has stopped. */
  error: Stopped | undefined;

  constructor(private readonly onStop: (bug: Error) => void) {}

  /** Stops the device if `error` is a bug. Returns the error to pass on, which is `Stopped` from then on. */
  contain<Failure>(error: Failure): Failure | Stopped {
    if (!this.error && isBug(error)) {
      this.error = new Stopped(error);
      BUGS.publish(error);
      this.onStop(error);
    }
    return this.error ?? error;
  }

  readonly rethrow = (error: unknown): never => {
    throw this.contain(error);
  };

  requireRunning(): void {
    if (this.error) throw this.error;
  }

  /** Runs work that may meet a bug. It does not succeed if the device has stopped meanwhile. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    try {
      this.requireRunning();
      const result = await work();
      this.requireRunning();
      return result;
    } catch (error) {
      throw this.contain(error);
    }
  }
}

/** A table line's `Environment`, or a device that the line has opened. Offline tools have nothing to stop. */
export interface Stoppable {
  readonly failStop?: FailStop | undefined;
}

/**
 * Checks what only a bug of ours can make false, and never what a user, a peer or a disk can. `message` is a constant
 * that says what went wrong, so a check that holds costs one branch.
 *
 * The device stops when the error reaches the mapper. With an `owner` it stops at once, whoever catches the error, so
 * give one in code that background work or a commit may run.
 */
export function invariant(condition: unknown, message: string, owner?: Stoppable): asserts condition {
  if (!condition) fail(message, owner?.failStop);
}

function fail(message: string, failStop: FailStop | undefined): never {
  const bug = new BrokenInvariant(message);
  if (failStop) throw failStop.contain(bug);
  BUGS.publish(bug);
  throw bug;
}
