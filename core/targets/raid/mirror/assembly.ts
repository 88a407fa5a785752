// Decides from the log, the table and the facts what each leg holds. It writes nothing.
import { createHash } from 'node:crypto';
import type { BlockDevice } from '../../../block/block-device.js';
import { factsOf, settleLeftovers } from '../../../block/handle.js';
import { RegionSet } from '../../../block/region-set.js';
import { isLagOf, type MirrorLog, readLog, saysLag } from '../../../formats/raid/index.js';
import { codeOf, Outdated, StackError } from '../../../runtime/errors.js';
import { type ArrayFacts, ArrayState, Member, type Standing } from '../array/index.js';
import type { MirrorLine } from './table-line.js';

/** The id of a log that was left with these marks. If it still has them after a gap, nobody else has run the mirror. */
export function logId(arrayId: string, dirty: RegionSet): string {
  return `log ${createHash('sha256').update(arrayId).update(dirty.bytes).digest('hex').slice(0, 16)}`;
}

const FIRST_LEG_LAGS = 'the log says that the first leg lacked writes when the mirror last ran';

export class MirrorAssembly {
  readonly legs: Member[];
  log: MirrorLog | undefined;
  logFailure: Error | undefined;
  private readonly indices: number[];

  constructor(
    private readonly line: MirrorLine,
    private readonly size: number,
    private readonly facts: ArrayFacts,
  ) {
    this.legs = line.legs.map(({ lower, start }, i) => new Member(i, lower, start));
    this.indices = [...this.legs.keys()];
  }

  async run(): Promise<{ state: ArrayState; standing: Standing }> {
    const { line, legs, size, facts } = this;
    await Promise.all(legs.map((leg) => this.examine(leg)));
    if (line.log) await this.readLog(line.log.device);
    facts.requireSamePlaces(this.indices);
    const standing = facts.isApplied ? this.recall() : this.apply();
    facts.requireSource(legs);
    if (!legs.some(({ isInSync }) => isInSync)) {
      const failed = legs.find(({ fault }) => fault);
      throw failed ? facts.lacks(legs, failed) : new StackError('EIO', 'no leg is in sync');
    }
    const none = new RegionSet(size, line.region);
    const torn = this.marksOf(standing);
    const missed = torn.copy();
    if (legs.some(({ isBlank }) => isBlank) || (!line.log && legs.some(({ isInSync }) => !isInSync)))
      missed.add(0, size);
    for (const leg of legs) if (!leg.isInSync) leg.fallBehind(true);
    const canDiffer = legs.filter(({ isInSync }) => isInSync).length > 1;
    const found = { missed, torn: canDiffer ? torn : none, freshFrom: Infinity, isMismatched: standing.isMismatched };
    return { state: new ArrayState(legs, found), standing };
  }

  /** Whether the log was left with its first leg behind. */
  private get hasLag(): boolean {
    const { log, legs } = this;
    return !!log?.lag && log.hasRun && saysLag(log.lag, legs.length, log.dirty);
  }

  /** Where the legs may differ. `settledTo` speaks for a log that has yet to be written. */
  private marksOf({ isDirty, settledTo }: Standing): RegionSet {
    const { line, log, size } = this;
    const marks = new RegionSet(size, line.region);
    if (isDirty || (line.log && factsOf(line.log.device).known.isBlank)) return marks.add(0, size);
    return log && settledTo === undefined ? log.dirty.copy() : marks.add(settledTo ?? 0, size);
  }

  private async examine(leg: Member): Promise<void> {
    try {
      await settleLeftovers(leg.lower!.device);
      await leg.reach();
      if (this.facts.isApplied && this.facts.isInDoubt(leg.index)) await leg.sample(this.size);
      leg.losses.takeLoss();
    } catch (error) {
      leg.leave({ error: error as Error, doing: 'sync' });
    }
  }

  private async readLog(device: BlockDevice): Promise<void> {
    try {
      await settleLeftovers(device);
      this.log = await readLog(device, this.size, this.line.region);
    } catch (error) {
      if (codeOf(error) === 'EINVAL') throw error;
      this.logFailure = error as Error;
    }
  }

  private recall(): Standing {
    const { facts, line, log } = this;
    const standing = facts.recall(this.legs, this.indices);
    if (standing && facts.isComingBack) this.requireNoUnseenLag(standing);
    // An earlier release kept the size beside a log too.
    if (standing) return line.log && factsOf(line.log.device).known.id === '' ? withLog(standing) : standing;
    if (!log?.dirty.isEmpty) facts.requireAccepted();
    return this.begin(undefined);
  }

  private requireNoUnseenLag({ id, settledTo }: Standing): void {
    const { legs, log } = this;
    if (!this.hasLag || isLagOf(log!.lag!, id) || !legs[0]!.isInSync) return;
    // `sync` or `nosync` has overruled the log, which has not been written since.
    if (settledTo !== undefined || legs.slice(1).every(({ isBlank }) => isBlank)) return;
    throw new Outdated(`${FIRST_LEG_LAGS}, which was on another host`);
  }

  /** For a table that has not been live. */
  private apply(): Standing {
    const { facts, line, log, legs, indices } = this;
    const sources = line.wish ? indices : facts.sourcesAmong(indices);
    if (sources.length < legs.length) return this.beginFrom(sources[0]!);
    const logFacts = line.log && factsOf(line.log.device);
    const isLogAsLeft = !!log && indices.some((i) => logFacts!.known.id === logId(facts.of(i).id ?? '', log.dirty));
    const isBorneOut = isLogAsLeft && !facts.isAccepted && indices.every((i) => facts.isInPlace(i));
    const witnesses = isBorneOut ? indices : indices.filter((i) => facts.isUnbroken(i));
    const isClean = log?.dirty.isEmpty ?? false;
    const standing = facts.recall(legs, witnesses, isClean);
    if (standing) {
      // Another log does not say what a leg has missed.
      const isOtherLog = !!log && !isLogAsLeft && legs.some(({ isInSync, isBlank }) => !isInSync && !isBlank);
      const isDirty = standing.isDirty || line.wish === 'sync' || (isOtherLog && !logFacts!.isUnbroken);
      return { ...(line.log ? withLog(standing) : standing), isDirty };
    }
    const hasLogFailed = indices.some((i) => facts.of(i).isDirty);
    const doesLogDecide = log?.isNew || (isClean && line.wish !== 'sync' && !isLogAsLeft && !hasLogFailed);
    const trustsAll = line.wish === 'nosync' || (isClean && line.wish !== 'sync');
    // A clean log may be of a table without the stale leg. If another host has mended that leg, the copy changes nothing.
    if (doesLogDecide && !log?.isNew && line.wish !== 'nosync' && facts.hasSourceForStale(legs))
      return { ...withLog(facts.recall(legs, indices)!), isDirty: true };
    if (!doesLogDecide) facts.requireNoContradiction(legs, trustsAll ? indices : [0], isLogAsLeft);
    if (this.hasLag && !line.wish && !facts.isAccepted)
      throw new StackError('EIO', `${FIRST_LEG_LAGS}; ${facts.rules.howToRebuild(0)}`);
    // The log may have been written for other legs.
    const isDoubted = !doesLogDecide && indices.some((i) => facts.of(i).isStale || facts.of(i).isDirty);
    return this.begin(line.wish ?? (isDoubted ? 'sync' : undefined));
  }

  private beginFrom(source: number): Standing {
    for (const leg of this.legs) if (leg.index !== source) leg.startOver();
    return { id: this.facts.newId(), settledTo: this.line.log ? undefined : this.size };
  }

  /** As in Linux, the first leg is right unless something says otherwise. */
  private begin(wish: MirrorLine['wish']): Standing {
    const { line, log, legs, size } = this;
    const id = this.facts.newId();
    if (wish === 'nosync') return { id, settledTo: size };
    const isUnknown = wish === 'sync' || !log || log.dirty.covers(0, size);
    for (const leg of legs.slice(1))
      if (isUnknown) leg.startOver();
      else if (!log.dirty.isEmpty) leg.fallBehind(true);
    return { id, settledTo: line.log ? undefined : size };
  }
}

function withLog(standing: Standing): Standing {
  return { ...standing, settledTo: undefined };
}
