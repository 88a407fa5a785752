import { Forwarder, type IoKind, type Operation } from '../../../block/forwarder.js';
import type { Session } from '../../../target-api/session-target.js';
import type { TargetContext, Trouble } from '../../../target-api/target.js';
import { Upkeep } from '../../../target-api/upkeep.js';
import type { Migrator } from './migrator.js';
import type { Tiers } from './tiers.js';

/** The base of a cache between a resume and a suspend. */
export abstract class TieredSession extends Forwarder implements Session {
  abstract readonly tiers: Tiers;
  abstract readonly migrator: Migrator;
  protected readonly upkeep: Upkeep;

  constructor(protected readonly context: TargetContext) {
    super();
    this.upkeep = new Upkeep(context.clock, () => this.step());
  }

  abstract pause(): Promise<boolean>;
  abstract abandon(): void;
  protected abstract step(): Promise<number | undefined>;

  run(): void {
    if (!this.context.readOnly) this.upkeep.start();
  }

  /** Why it cannot commit or write back now. */
  get stall(): Error | undefined {
    return this.upkeep.stall;
  }

  trouble(): Trouble | undefined {
    return this.upkeep.trouble();
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.tiers.read(offset, into);
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.tiers, offset);
  }
}
