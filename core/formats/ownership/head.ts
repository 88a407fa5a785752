import type { BlockDevice } from '../../block/block-device.js';
import type { Found } from '../../block/facts.js';
import { confirmed } from '../../block/verified-read.js';
import type { Environment } from '../../runtime/environment.js';
import { isTransient, Outage } from '../../runtime/errors.js';
import { foundInHead, type LeaseFormat } from './lease-format.js';
import { type LeaseRecord, readHead, recordIn, salvageHead, sectorIn, withoutLease } from './lease-record.js';
import { keyOf } from './newcomer.js';
import { WriterWatch } from './writer-watch.js';

/** The first 4 KiB of a format, where its lease lies. This reads them, and compares them with what the owner has built on. */
export class Head {
  /** The head that the owner has built on. */
  found: Buffer | undefined;
  /** Of the metadata, as last seen. */
  id: string | undefined;
  /** The last read found the head on a bad medium. */
  isRuined = false;
  private watched: { head: Buffer; watch: WriterWatch } | undefined;

  constructor(
    private readonly format: LeaseFormat,
    private readonly lower: BlockDevice,
    readonly start: number,
    private readonly environment: Environment,
  ) {}

  /** What the stamp that was found says. */
  get stamped(): Found | undefined {
    return this.found && foundInHead(this.found, this.format);
  }

  readonly read = async (): Promise<Buffer> => {
    this.isRuined = false;
    try {
      return await readHead(this.lower, this.start);
    } catch (error) {
      if (!this.format.hasCopies || isTransient(error)) throw error;
      const { head, isRuined } = await salvageHead(this.lower, this.start);
      this.isRuined = isRuined;
      return head;
    }
  };

  /** A lease of the epoch of `claim` is no change. */
  isAsFound(head: Buffer, claim: LeaseRecord): boolean {
    const { place } = this.format;
    const found = this.found!;
    if (recordIn(head, place)?.epoch !== claim.epoch) return head.equals(found);
    const claimed = Buffer.from(found);
    claimed.set(place.encode(place.strip(sectorIn(found, place)), claim), place.offset);
    return withoutLease(head, [place]).equals(withoutLease(claimed, [place]));
  }

  async compare(): Promise<'same' | 'leased' | 'other'> {
    const head = await this.read();
    if (head.equals(this.found!)) return 'same';
    const before = recordIn(this.found!, this.format.place);
    const record = recordIn(head, this.format.place);
    return record && (record.epoch !== before?.epoch || record.count !== before.count) ? 'leased' : 'other';
  }

  /** Tells the table line whether this is a head that we have left. */
  report(): void {
    const { found, format, environment } = this;
    const { holder } = environment;
    if (!found) return;
    const record = recordIn(found, format.place);
    if (record && holder.hasLeft(record.epoch)) return environment.onHead?.(true);
    const key = keyOf(found);
    environment.onHead?.(holder.hasLeft(key));
    // If no claim follows, this is how we leave it.
    void holder.noteHead(key);
  }

  swapped(): Outage {
    return new Outage(`its device no longer holds the metadata of this ${this.format.kind}`);
  }

  /** Makes the gate of the table line fail every request once the head is no longer as found. */
  watch(isAnothers: (head: Buffer) => boolean, isDispensable = false): void {
    const { found: head, environment } = this;
    if (!head || this.watched?.head === head) return;
    this.unwatch();
    const hasWriterCome = (): Promise<boolean> =>
      this.hasChangedFrom(head, isAnothers).catch((error: Error) => (isDispensable ? false : Promise.reject(error)));
    this.watched = { head, watch: new WriterWatch(hasWriterCome, environment.clock) };
    environment.leaseGate?.add(this.watched.watch);
  }

  unwatch(): void {
    if (this.watched) this.environment.leaseGate?.delete(this.watched.watch);
    this.watched = undefined;
  }

  private async hasChangedFrom(before: Buffer, isAnothers: (head: Buffer) => boolean): Promise<boolean> {
    const head = await confirmed(this.read, (bytes) => bytes.equals(before));
    if (head.equals(before)) return false;
    if (isAnothers(head)) throw this.swapped();
    return true;
  }
}
