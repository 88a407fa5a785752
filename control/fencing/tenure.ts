import { codeOf, invalid } from '../../core/runtime/errors.js';
import { NotYet } from '../state/index.js';
import type { Fence } from './fence.js';
import type { TenureRecords } from './records.js';

export interface Takeover {
  /** The user says so. */
  holderIsOff: boolean;
  /** Kept here, since later attempts to open the volume know nothing of it. */
  failure?: string;
}

export class HeldElsewhere extends NotYet {}

/** This daemon's hold on the storage of one volume. */
export class Tenure {
  state: 'waiting' | 'held' | 'lost' = 'waiting';
  /** The holder before us was fenced, and may still run on this host. */
  hasFenced = false;

  constructor(
    private readonly fence: Fence,
    private readonly records: TenureRecords,
  ) {}

  /** Without a `takeover`, only storage that is free, or that this daemon held when it was killed. */
  async take(takeover: Takeover | undefined): Promise<void> {
    const { fence, records } = this;
    const [holder, name, record] = [await fence.holder(), fence.name(), records.of(fence.disk)];
    const hasOurName = holder?.name === name;
    const isOurs = holder && (record?.names.includes(holder.name) || (hasOurName && !fence.mayHaveNamesake));
    const isAnothers = holder !== undefined && !isOurs && !holder.isVacancy;
    if (isAnothers && record) await records.set(fence.disk, undefined);
    if (isAnothers && !takeover)
      throw new HeldElsewhere(
        `${fence.describe(holder.name)} holds it${hasOurName ? ', and we have that key too' : ''}`,
      );
    if (isAnothers && hasOurName && !takeover!.holderIsOff)
      throw invalid(`its holder has our key ${name}, so it cannot be fenced; give each host its own reservation_key`);
    if (isAnothers && !takeover!.holderIsOff) await fence.requireDistinctFrom?.(holder);
    const vacancy = holder && (isOurs ? record?.vacancy : fence.vacancyAfter?.(holder));
    await records.set(fence.disk, { names: isOurs ? [name, holder.name] : [name], vacancy });
    await fence.take(holder).catch(async (error: Error) => {
      if (!['EPERM', 'EBUSY'].includes(codeOf(error))) throw error;
      if (!isOurs) await records.set(fence.disk, undefined);
      throw new NotYet(`waiting for its storage: ${error.message}`);
    });
    [this.state, this.hasFenced] = ['held', isAnothers];
  }

  /** Resolves with whether it has just turned out to be lost. Storage that does not answer proves nothing. */
  async check(): Promise<boolean> {
    if (this.state !== 'held') return false;
    const isHeld = await this.fence.isHeld().catch(() => true);
    if (isHeld || this.state !== 'held') return false;
    this.state = 'lost';
    this.fence.stopWrites();
    return true;
  }

  /** Call once nothing that was written during it can be sent again. If it rejects, the storage is still held. */
  async end(): Promise<void> {
    const { fence, records } = this;
    const wasHeld = this.state === 'held';
    this.state = 'waiting';
    try {
      if (!wasHeld) return;
      await fence.release(records.of(fence.disk)?.vacancy).catch((error: Error) => {
        if (codeOf(error) !== 'EPERM') throw error;
      });
      await records.set(fence.disk, undefined);
    } finally {
      fence.leave();
    }
  }
}
