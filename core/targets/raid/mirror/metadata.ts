import { type BlockDevice, SECTOR } from '../../../block/block-device.js';
import type { RangeFacts } from '../../../block/facts.js';
import { DurableImage } from '../../../block/durable-image.js';
import { factsOf } from '../../../block/handle.js';
import { Lease } from '../../../formats/ownership/lease.js';
import { encodeLag, encodeLog, LOG_BITS_AT, logBytes, MIRROR_LEASE } from '../../../formats/raid/index.js';
import { ignore } from '../../../runtime/async.js';
import { settlesWithin } from '../../../runtime/environment.js';
import { LeaseHeld, Outage, SecondWriter } from '../../../runtime/errors.js';
import type { TargetContext } from '../../../target-api/target.js';
import type { ArrayFacts, ArrayState, ArrayMetadata } from '../array/index.js';
import { logId, MirrorAssembly } from './assembly.js';
import type { MirrorLine } from './table-line.js';

const HELD_POLL_MS = 250;

interface Log {
  device: BlockDevice;
  image: DurableImage;
  lease: Lease;
  facts: RangeFacts;
  found: Buffer;
  /** Whether the sector after its bits is ours to write. */
  keepsLag: boolean;
}

/** A mirror's log, and the facts about its legs. Linux's log does not say which are good, and it may fail. */
export class MirrorMetadata implements ArrayMetadata {
  isSuspending = false;
  /** Set while a save that was given up still waits in the log's device. No other may overtake it. */
  private heldUp: Outage | undefined;

  private constructor(
    readonly state: ArrayState,
    private readonly id: string,
    private readonly log: Log | undefined,
    public logFailure: Error | undefined,
    private readonly facts: ArrayFacts,
    private readonly context: TargetContext,
  ) {}

  static async open(line: MirrorLine, facts: ArrayFacts, context: TargetContext): Promise<MirrorMetadata> {
    const device = line.log?.device;
    const lease = device && new Lease(MIRROR_LEASE, device, context, { isDispensable: true });
    await lease?.inspect().catch((error: Error) => error instanceof LeaseHeld && Promise.reject(error));
    const assembly = new MirrorAssembly(line, context.length, facts);
    const { state, standing } = await assembly.run();
    const found = assembly.log?.bytes ?? Buffer.alloc(logBytes(state.size, line.region));
    const keepsLag = assembly.log?.lag !== undefined;
    const log = lease && {
      device,
      image: new DurableImage(lease.device),
      lease,
      facts: factsOf(device),
      found,
      keepsLag,
    };
    return new MirrorMetadata(state, standing.id, log, assembly.logFailure, facts, context);
  }

  get isOnDisks(): boolean {
    return this.log !== undefined && !this.logFailure;
  }

  get isComplete(): boolean {
    return !this.logFailure;
  }

  private get lag(): Buffer {
    const { members, dirty } = this.state;
    return members[0]!.isInSync || dirty.isEmpty ? Buffer.alloc(SECTOR) : encodeLag(this.id, members.length, dirty);
  }

  async begin(): Promise<void> {
    await this.log?.lease.take();
  }

  watch(): void {
    this.log?.lease.watch();
  }

  async save(): Promise<void> {
    const { state, log, id } = this;
    if (log) {
      const { dirty, isWhole } = state;
      const { header, bits } = encodeLog(log.found, dirty);
      if (log.facts.known.isBlank) log.image.forget();
      try {
        await this.unlessHeldUp(log, async () => {
          await log.lease.ensure();
          await log.image.save([LOG_BITS_AT, log.keepsLag ? Buffer.concat([bits, this.lag]) : bits], [0, header]);
        });
        this.logFailure = undefined;
        // Without this fact, a table is at worst refused.
        log.facts.note({ id: isWhole ? 'log' : logId(id, dirty), isBlank: false }).catch(ignore);
      } catch (error) {
        if (error instanceof SecondWriter) throw error;
        if (!this.logFailure) this.context.raiseEvent();
        this.logFailure = error as Error;
      }
    }
    const isDirty = !this.isOnDisks && (this.logFailure !== undefined || !state.unsettled.isEmpty);
    await this.facts.note(state, { id, isDirty, settledTo: log ? undefined : state.size });
  }

  async welcome(): Promise<void> {}

  async end(): Promise<void> {
    await this.log?.lease.release();
  }

  abandon(): void {
    this.log?.lease.abandon();
  }

  /** A log on another mirror holds writes until that one is repaired, and LVM begins the repair by suspending this one. */
  private async unlessHeldUp({ device }: Log, save: () => Promise<void>): Promise<void> {
    if (this.heldUp) throw this.heldUp;
    const saving = save();
    while (!(await settlesWithin(this.context.clock, HELD_POLL_MS, saving))) {
      if (!this.isSuspending || !device.obstacle) continue;
      const forget = (): void => (this.heldUp = undefined);
      saving.then(forget, forget);
      throw (this.heldUp = new Outage(device.obstacle));
    }
    return saving;
  }
}
