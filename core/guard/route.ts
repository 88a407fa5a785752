import type { PathDevice } from '../block/block-device.js';
import type { Pages } from '../block/pages.js';
import type { RetryBudget } from '../block/retry-budget.js';

/** How requests get to a disk: down the paths of a map, or down a single one. */
export interface Route {
  readonly hasLivePath: boolean;
  readonly pages: Pages | undefined;
  /** Set once nothing waits for a path any more. */
  readonly isStopping: boolean;
  /** Tries until a path takes the request, the disk refuses it, or the route gives up. */
  send<T>(bytes: number, attempt: (device: PathDevice) => Promise<T>, writes?: boolean): Promise<T>;
  /** After an error of that path's. It resolves when the request should be sent again. */
  holdOrFail(device: PathDevice, error: unknown, retryBudget: RetryBudget): Promise<void>;
}
