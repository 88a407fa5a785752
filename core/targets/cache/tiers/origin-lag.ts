import type { RangeFacts } from '../../../block/facts.js';
import { coalesced, Mutex } from '../../../runtime/async.js';
import { savedLater } from '../../../runtime/dropped.js';
import { invariant } from '../../../runtime/invariant.js';
import type { OriginFacts } from '../../../target-api/origin-facts.js';

/**
 * Whether the origin may lack acknowledged writes. The state folder has that, so that the origin is withheld while its cache
 * is away. The metadata has it too if the format has room, since it must hold for the next host.
 *
 * - A lag is recorded before it is allowed, and is forbidden before its end is recorded.
 * - While it is not allowed, each write goes to the origin.
 */
export class OriginLag {
  isAllowed = false;
  /** A record may say that the origin lags. */
  isRecorded = false;
  private readonly turn = new Mutex();

  constructor(
    private readonly facts: RangeFacts,
    private readonly commit: (mayLag: boolean) => Promise<void> = async () => {},
  ) {}

  /** Call after a session's first commit. Dirty blocks that it has found are served even if the state folder is full. */
  async begin(origin: OriginFacts, isDirty: boolean): Promise<void> {
    this.isRecorded = isDirty;
    await origin.note({ isStale: isDirty }).then(() => (this.isAllowed = isDirty), savedLater);
  }

  readonly allow = coalesced(() =>
    this.turn.run(async () => {
      if (this.isAllowed) return;
      this.isRecorded = true;
      await this.facts.note({ isStale: true });
      await this.commit(true);
      this.isAllowed = true;
    }),
  );

  /** It does so only if `hasAll` holds when its turn comes. `settle` makes that durable. */
  end(hasAll: () => boolean, settle: () => Promise<void>): Promise<void> {
    return this.turn.run(async () => {
      if (!this.isRecorded || !hasAll()) return;
      this.isAllowed = false;
      await settle();
      if (!hasAll()) return;
      invariant(!this.isAllowed, 'the end of a lag was to be recorded while it is allowed');
      await this.commit(false);
      await this.facts.note({ isStale: false });
      this.isRecorded = false;
    });
  }
}
