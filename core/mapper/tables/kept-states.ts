import { StackError } from '../../runtime/errors.js';
import type { KeptState } from '../../target-api/target.js';

/** State that lives for as long as any table uses it. */
export class KeptStates {
  private readonly entries = new Map<string, { state: KeptState; users: number }>();

  /** Adds the function that gives it back to `cleanups`. */
  take<State extends KeptState>(key: string, create: () => State, cleanups: (() => Promise<void>)[]): State {
    const entry = this.entries.get(key) ?? { state: create(), users: 0 };
    if (entry.users === 0 && this.entries.has(key))
      throw new StackError('EBUSY', `the ${key} is still being closed; try again`);
    this.entries.set(key, entry);
    entry.users++;
    cleanups.push(async () => {
      if (--entry.users > 0) return;
      await entry.state.close().finally(() => this.entries.delete(key));
    });
    return entry.state as State;
  }
}
