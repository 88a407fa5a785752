import { inBackground } from '../../block/background.js';
import { ignore } from '../../runtime/async.js';
import type { Environment } from '../../runtime/environment.js';
import { isDamage } from '../../runtime/errors.js';
import { mappedExtents, readBlocks } from '../io/reads.js';
import type { BlockMap } from '../maps/block-map.js';
import { BLOCK } from '../records/layout.js';
import type { Superblock } from '../records/superblock.js';
import type { VolumeState } from '../recovery/state.js';
import type { Report } from './findings.js';

const BLOCKS_PER_STEP = 256;

export type DamageFields = Pick<Superblock, 'damagedFirst' | 'damagedEnd' | 'hasDamagedRecords'>;

export const NO_DAMAGE: DamageFields = { damagedFirst: 0, damagedEnd: 0, hasDamagedRecords: 0 };

/** Where the damage of one disk is written down: the superblock for the volume's own, and the catalog for the others. */
export interface DamageRecord {
  read(): DamageFields;
  /** Undefined while the volume cannot be written. */
  save(fields: DamageFields): Promise<void> | undefined;
}

/**
 * The damage that reads and scrubs have met in one disk, until it is mended.
 *
 * One range spans all lost blocks. Once its start is written, it is read from there up to the next block that is still lost.
 */
export class KnownDamage {
  readonly fields: DamageFields;
  /** The blocks from the start up to here hold one that is lost. Undefined if that must be looked at again. */
  private provenEnd: number | undefined;
  private changes = 0;
  private isRunning = false;
  private working: Promise<void> | undefined;

  constructor(
    private readonly state: VolumeState,
    private readonly environment: Environment,
    private readonly map: BlockMap,
    private readonly record: DamageRecord,
  ) {
    const { damagedFirst, damagedEnd, hasDamagedRecords } = record.read();
    this.fields = { damagedFirst, damagedEnd, hasDamagedRecords };
  }

  /** In words, if there is any. */
  get summary(): string | undefined {
    const { damagedFirst, damagedEnd, hasDamagedRecords } = this.fields;
    if (damagedEnd > 0) return `data is lost between its bytes ${damagedFirst * BLOCK} and ${damagedEnd * BLOCK}`;
    return hasDamagedRecords ? 'some of its own records are damaged' : undefined;
  }

  noteLost(offset: number, length: number): void {
    const { fields } = this;
    const first = Math.floor(offset / BLOCK);
    const end = Math.ceil((offset + length) / BLOCK);
    if (fields.damagedEnd === 0 || first < fields.damagedFirst) {
      fields.damagedFirst = first;
      this.provenEnd = end;
    }
    fields.damagedEnd = Math.max(fields.damagedEnd, end);
    this.changed();
  }

  /** For damage that upkeep has met. It stands until a scrub has said which ranges it costs. */
  noteDamagedRecords(): void {
    this.fields.hasDamagedRecords = 1;
    this.changed();
  }

  /** `hasDamagedRecords` is left out if the scrub cannot say. */
  noteScrub(lost: Report['lost'], hasDamagedRecords?: boolean): void {
    if (hasDamagedRecords !== undefined) this.fields.hasDamagedRecords = Number(hasDamagedRecords);
    for (const { offset, length } of lost) this.noteLost(offset, length);
    // It may have mended some.
    if (this.fields.damagedEnd > 0) this.provenEnd = undefined;
    this.changed();
  }

  noteWritten(offset: number, length: number): void {
    const { damagedFirst, damagedEnd } = this.fields;
    if (offset >= (this.provenEnd ?? damagedEnd) * BLOCK || offset + length <= damagedFirst * BLOCK) return;
    this.provenEnd = undefined;
    this.changed();
  }

  resume(): void {
    this.isRunning = true;
    this.changed();
  }

  async pause(): Promise<void> {
    this.isRunning = false;
    await this.working;
  }

  private get isDoubtful(): boolean {
    return this.fields.damagedEnd > 0 && this.provenEnd === undefined;
  }

  private get isSaved(): boolean {
    const saved = this.record.read();
    return Object.entries(this.fields).every(([name, value]) => saved[name as keyof DamageFields] === value);
  }

  private changed(): void {
    this.changes++;
    if (this.working || !this.isRunning || (this.isSaved && !this.isDoubtful)) return;
    // After a failure, the next change or the next open tries again.
    this.working = inBackground(this.environment, { mayGoOn: () => this.isRunning, step: () => this.step() })
      .catch(ignore)
      .finally(() => (this.working = undefined));
  }

  private async step(): Promise<boolean> {
    if (this.isDoubtful) return this.lookAgain().then(() => true);
    const saving = this.isSaved ? undefined : this.record.save({ ...this.fields });
    await saving;
    return saving !== undefined;
  }

  private async lookAgain(): Promise<void> {
    const { fields, changes } = this;
    const { maps, frames } = this.state;
    const first = fields.damagedFirst;
    const [extent] = await mappedExtents(this.map, first * BLOCK, (fields.damagedEnd - first) * BLOCK);
    const count = Math.min(extent!.length / BLOCK, extent!.hole ? Infinity : BLOCKS_PER_STEP);
    const reading = extent!.hole
      ? Promise.resolve()
      : readBlocks(maps, frames, this.map, first, Buffer.alloc(count * BLOCK));
    const isLost = await reading.then(
      () => false,
      (error: Error) => isDamage(error) || Promise.reject(error),
    );
    if (first !== fields.damagedFirst) return;
    if (isLost) this.provenEnd = changes === this.changes ? first + count : undefined;
    else if (first + count < fields.damagedEnd) fields.damagedFirst += count;
    else Object.assign(fields, { damagedFirst: 0, damagedEnd: 0 });
  }
}
