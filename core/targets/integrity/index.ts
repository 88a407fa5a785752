// The `integrity` target: a tag for each block, which every read checks.
//
// - A block that does not match its tag gives EILSEQ, and never its bytes.
// - In the mode J a block and its tag change together. In the mode B the tags of marked regions are made anew after a crash.
// - Short of a crash, a write that failed or was lost changes the tag of no other block.
import { SECTOR } from '../../block/block-device.js';
import type { IoKind, Operation } from '../../block/forwarder.js';
import { factsOf, settleLeftovers } from '../../block/handle.js';
import { readAgreed } from '../../block/verified-read.js';
import { decodeSuperblock, Flag, INTEGRITY_LEASE, SUPERBLOCK_BYTES } from '../../formats/integrity/index.js';
import { Lease } from '../../formats/ownership/lease.js';
import { foundInHead } from '../../formats/ownership/lease-format.js';
import { savedLater } from '../../runtime/dropped.js';
import { messageOf, reworded, StackError } from '../../runtime/errors.js';
import { STAND_IN } from '../../runtime/hidden-words.js';
import { SessionTarget } from '../../target-api/session-target.js';
import {
  refuseDiscard,
  type Target,
  type TargetContext,
  type TargetType,
  type HealthAlert,
} from '../../target-api/target.js';
import { LineKeys } from './line-keys.js';
import { Mismatches } from './mismatches.js';
import { IntegritySession } from './session.js';
import { IntegrityLine, type Plan } from './table-line.js';

const MAX_LOGGED_MISMATCHES = 20;

interface Settings {
  /** `reset_recalculate` has yet to act. */
  isResetDue?: boolean | undefined;
  mismatches?: number;
  /** The offsets of the blocks that are known to be damaged. */
  damaged?: number[];
}

/** While a table is only being loaded, the one before it may still raise the generation. */
async function planFor(
  line: IntegrityLine,
  context: TargetContext,
  isOpening: boolean,
): Promise<Plan & { isNew: boolean; id: string }> {
  const { device } = line.meta ?? line.data;
  const bytes = await readAgreed(device, line.start, SUPERBLOCK_BYTES);
  const stamped = foundInHead(bytes, INTEGRITY_LEASE);
  if (line.mode !== 'R') factsOf(device).require(stamped && !isOpening ? { id: stamped.id } : stamped);
  let found;
  try {
    found = decodeSuperblock(bytes, line.mode === 'R' ? undefined : line.mac);
  } catch (error) {
    // The mode R is for a device whose superblock is gone, too.
    if (line.mode !== 'R') throw error;
  }
  if (!found && line.mode !== 'R' && context.readOnly)
    throw new StackError('EROFS', 'the device is blank, and a read-only table cannot format it');
  const plan = line.plan(found, context);
  const { superblock, provided } = plan;
  if (line.flags.has('recalculate') && !(superblock.flags & Flag.RECALCULATING))
    Object.assign(superblock, { flags: superblock.flags | Flag.RECALCULATING, recalculated: 0 });
  const isPending = superblock.flags & Flag.RECALCULATING && superblock.recalculated < provided;
  if (isPending || line.flags.has('reset_recalculate')) line.requireMayRecalculate(superblock);
  return { ...plan, isNew: !found, id: stamped?.id ?? '' };
}

class Integrity extends SessionTarget<IntegritySession> implements Target {
  readonly sectorSize: number;
  readonly refusesDiscard: boolean;
  private mismatches: number;
  private readonly damaged: Mismatches;
  private isResetDue: boolean;

  constructor(
    private readonly line: IntegrityLine,
    /** Undefined until the superblock has been read. */
    private plan: Plan | undefined,
    context: TargetContext,
  ) {
    super(context);
    this.sectorSize = line.numbers.block_size;
    this.refusesDiscard = !line.flags.has('allow_discards');
    const settings = context.known?.settings as Settings | undefined;
    this.mismatches = settings?.mismatches ?? 0;
    this.damaged = context.keep(`mismatches ${line.data.number}`, () => new Mismatches(settings?.damaged));
    this.isResetDue = context.known ? settings?.isResetDue === true : line.flags.has('reset_recalculate');
  }

  override get lossCount(): number {
    this.live?.noticeLoss();
    return super.lossCount;
  }

  table(): string {
    return this.plan ? this.line.describe(this.plan) : this.line.asGiven();
  }

  saved(): string | { lostBecause: string; inMemory: string } {
    const line = this.table();
    return this.line.hasKey ? { lostBecause: 'its tags have a key, and keys are never saved', inMemory: line } : line;
  }

  settings(): Settings | undefined {
    const { isResetDue, mismatches, damaged } = this;
    return isResetDue || mismatches > 0 || !damaged.isEmpty
      ? { isResetDue, mismatches, damaged: damaged.list() }
      : undefined;
  }

  override healthAlert(): HealthAlert | undefined {
    return super.healthAlert() ?? this.damaged.healthAlert();
  }

  protected statusOf({ recalculation }: IntegritySession): string {
    const { provided } = this.plan!;
    if (this.line.mode === 'R') return this.unknownStatus();
    // The end is shown only once it is durable.
    return this.describe(recalculation.isDone ? provided : Math.min(recalculation.position, provided - SECTOR));
  }

  /** LVM can parse no other words. */
  protected override unknownStatus(): string {
    return this.plan ? this.describe(this.plan.superblock.recalculated) : `0 ${this.context.length / SECTOR} 0`;
  }

  private describe(position: number): string {
    const { superblock, provided } = this.plan!;
    return `${this.mismatches} ${provided / SECTOR} ${superblock.flags & Flag.RECALCULATING ? position / SECTOR : '-'}`;
  }

  override resume(): void {
    super.resume();
    this.save();
  }

  override close(): void {
    super.close();
    this.line.keys.wipe();
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.sectorSize > SECTOR || !this.damaged.isEmpty
      ? this.forward('read', offset, into.length, (device) => device.read(offset, into))
      : super.read(offset, into);
  }

  override discard(offset: number, length: number): Promise<void> {
    return this.refusesDiscard ? refuseDiscard('the table does not say allow_discards') : super.discard(offset, length);
  }

  protected override forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    const sent = super.forward(kind, offset, length, (session, at) => operation((session as IntegritySession).io, at));
    if (this.damaged.isEmpty || kind === 'extents' || this.line.mode === 'R') return sent;
    return sent.then((result) => {
      if (this.damaged.mend(offset, length)) this.save();
      return result;
    });
  }

  /** No byte depends on what it saves. */
  private save(): void {
    this.context.save().catch(savedLater);
  }

  protected async open(): Promise<IntegritySession> {
    const { line, context } = this;
    const { device } = line.meta ?? line.data;
    const lease = new Lease(INTEGRITY_LEASE, device, context, { start: line.start });
    if (line.mode !== 'R') await lease.inspect();
    for (const lower of [line.data, line.meta]) if (lower) await settleLeftovers(lower.device);
    const plan = await planFor(line, context, true);
    const session = new IntegritySession(
      line,
      plan,
      lease,
      { onLoss: this.onLoss, onMismatch: this.onMismatch },
      context,
    );
    await session.begin(plan.isNew, this.isResetDue).catch(async (error: unknown) => {
      await lease.release();
      session.abandon();
      throw error;
    });
    if (context.readOnly && line.mode !== 'R') await lease.facts.note({ id: plan.id });
    this.plan = plan;
    if (this.isResetDue) this.damaged.mend(0, Infinity);
    this.isResetDue = false;
    return session;
  }

  private readonly onMismatch = (offset: number, isBlank: boolean): void => {
    if (++this.mismatches <= MAX_LOGGED_MISMATCHES)
      this.context.log.warn(`sector ${offset / SECTOR} does not match its tag`);
    if (!isBlank && this.damaged.add(offset)) this.save();
  };
}

export const integrity: TargetType = {
  name: 'integrity',
  version: [1, 11, 0],
  usage: 'DEVICE OFFSET TAG_BYTES|- J|B|D|R COUNT [OPTION]...',
  async create(args, context) {
    const keys = new LineKeys();
    try {
      const line = new IntegrityLine(args, keys);
      await line.open(context);
      const isUnreadable = (line.meta ?? line.data).device.obstacle !== undefined;
      return new Integrity(line, isUnreadable ? undefined : await planFor(line, context, false), context);
    } catch (error) {
      keys.wipe();
      throw reworded(error, messageOf(error).replace(STAND_IN, '(key)'));
    }
  },
};
