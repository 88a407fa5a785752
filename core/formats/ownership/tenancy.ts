import { type BlockDevice, readBytes, SECTOR } from '../../block/block-device.js';
import { ignore } from '../../runtime/async.js';
import type { Environment } from '../../runtime/environment.js';
import { Outage, SecondWriter } from '../../runtime/errors.js';
import { Stamp, STAMP_BYTES } from './stamp.js';

const MAGIC = Buffer.from('dmstack!');
const EPOCH_END = 12;
const LEASE_MS = 1000;

function stampIn(sector: Buffer): Buffer | undefined {
  return sector.subarray(0, MAGIC.length).equals(MAGIC)
    ? sector.subarray(MAGIC.length, MAGIC.length + STAMP_BYTES)
    : undefined;
}

/**
 * Keeps a second writer off metadata that has a spare sector. The sector holds a stamp only while the metadata is in use,
 * so what is left after a clean end is just what Linux leaves.
 */
export class Tenancy {
  private readonly stamp: Stamp;
  private beginning: Promise<void> | undefined;
  private found: Buffer | undefined;
  private isOver = false;
  private leaseEnd = 0;

  constructor(
    kind: string,
    private readonly device: BlockDevice,
    private readonly offset: number,
    private readonly environment: Environment,
  ) {
    this.stamp = new Stamp(kind, async () => stampIn(await this.read()), environment);
  }

  /** Fails with EBUSY if another writer on this host has the metadata. It writes nothing. */
  inspect(): Promise<void> {
    return this.stamp.inspect();
  }

  private async begin(): Promise<void> {
    const { stamp } = this;
    await stamp.inspect();
    this.found = await this.read();
    await stamp
      .claim(undefined, async () => {
        await this.device.write(this.offset, Buffer.concat([MAGIC, stamp.bytes], SECTOR), 'metadata');
        stamp.isOnDevice = true;
      })
      .catch((error: unknown) => {
        stamp.release();
        throw error;
      });
    if (this.isOver) this.abandon();
  }

  /** Call before writing metadata. It begins if it has not, notices a writer on another host, and reads at most once a second. */
  async confirm(): Promise<void> {
    if (this.isOver) throw new Outage('its table has closed');
    if (!this.stamp.isClaimed) return (this.beginning ??= this.begin().finally(() => (this.beginning = undefined)));
    const asked = this.environment.clock.now();
    if (asked < this.leaseEnd) return;
    const present = stampIn(await this.read());
    const is = (other: Buffer | undefined): boolean => other?.compare(present!, 0, EPOCH_END, 0, EPOCH_END) === 0;
    if (present && !is(this.stamp.bytes) && !is(stampIn(this.found!))) throw new SecondWriter();
    this.leaseEnd = asked + LEASE_MS;
  }

  async end(): Promise<void> {
    const { found } = this;
    if (this.stamp.isClaimed)
      await this.confirm()
        .then(() => this.device.write(this.offset, stampIn(found!) ? Buffer.alloc(SECTOR) : found!, 'metadata'))
        .then(() => this.device.flush())
        .catch(ignore);
    this.abandon();
  }

  /** Lets go without touching the device. */
  abandon(): void {
    this.isOver = true;
    this.stamp.release();
  }

  private read(): Promise<Buffer> {
    return readBytes(this.device, this.offset, SECTOR);
  }
}
