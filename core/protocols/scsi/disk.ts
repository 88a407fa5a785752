import { type BlockIo, SECTOR } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import type { Pages } from '../../block/pages.js';
import { Realigned } from '../../block/realigned.js';
import { sleep } from '../../runtime/environment.js';
import { Standby, unlessDisconnected } from '../../runtime/errors.js';
import type {
  Connection,
  Departure,
  Identity,
  PortAccess,
  VendorCommands,
  VendorName,
} from '../initiator/connection.js';
import type { Reservations } from '../initiator/fencing.js';
import { portAccessOf } from './alua.js';
import { Blocks, type Capacity, readCapacity } from './blocks.js';
import { inquire, type Inquiry, stillHasWwid } from './commands/inquiry.js';
import { cdb, type LogicalUnit, Op } from './commands/logical-unit.js';
import type { Naming } from './commands/wwid.js';
import { reservationsOf } from './reservations.js';
import { vendorCommandsOf, VENDORS } from './vendors/index.js';

const CACHING_PAGE = 0x08;
const CACHE_ENABLED = 0x04;
const MODE_BYTES = 32;

/** Undefined if the disk does not say. */
async function isWriteProtected(unit: LogicalUnit): Promise<boolean | undefined> {
  const request = cdb(Op.MODE_SENSE, 6, (bytes) => bytes.set([0x08, 0x3f, 0, 4], 1));
  const mode = await unit.query(request, 4).catch(unlessDisconnected);
  return mode && mode[2]! >= 0x80;
}

/** Only if the caching page says so. */
async function hasCacheOff(unit: LogicalUnit): Promise<boolean> {
  const request = cdb(Op.MODE_SENSE, 6, (bytes) => bytes.set([0x08, CACHING_PAGE, 0, MODE_BYTES], 1));
  const mode = await unit.query(request, MODE_BYTES).catch(unlessDisconnected);
  const page = mode?.subarray(4 + (mode[3] ?? 0), (mode[0] ?? 0) + 1);
  return page !== undefined && page.length > 2 && (page[0]! & 0x7f) === CACHING_PAGE && !(page[2]! & CACHE_ENABLED);
}

/** A logical unit as a connection to a disk. */
export class ScsiDisk extends Forwarder implements Connection {
  size!: number;
  sectorSize!: number;
  identity!: Identity;
  portAccess: PortAccess | undefined;
  readonly reservations: Reservations;
  readonly vendorCommands: VendorCommands;
  readOnly = false;
  /** Flushes are sent all the same. */
  writesThrough = false;
  private naming!: Naming;
  private blocks!: Blocks;
  private io!: BlockIo;
  private isCapacityBorrowed = false;
  private lackedCheck: VendorName | undefined;

  private constructor(
    private readonly unit: LogicalUnit,
    private readonly nodeName: string,
  ) {
    super();
    this.reservations = reservationsOf(unit);
    this.vendorCommands = vendorCommandsOf(unit);
    // Its write cache may have been switched on.
    unit.onModesChanged = () => (this.writesThrough = false);
  }

  static async open(unit: LogicalUnit, nodeName: string): Promise<ScsiDisk> {
    const disk = new ScsiDisk(unit, nodeName);
    const inquiry = await inquire(unit);
    const vendor = unit.options.vendorOf?.(inquiry.identity);
    unit.senses = vendor && VENDORS[vendor].senses;
    const capacity = await readCapacity(unit).catch((error: unknown) =>
      disk.capacityOnStandby(error, inquiry.identity.wwid, vendor),
    );
    disk.learn(inquiry, capacity);
    const isProtected = await isWriteProtected(unit);
    disk.readOnly = isProtected ?? false;
    // A disk that answers no mode page must not use up the login's time twice.
    disk.writesThrough = isProtected !== undefined && (await hasCacheOff(unit));
    unit.state = 'known';
    return disk;
  }

  get pages(): Pages | undefined {
    return this.blocks.pages;
  }

  get waitingSince(): number | undefined {
    return this.unit.session.watchdog.waitingSince;
  }

  get progressAt(): number {
    return this.unit.session.watchdog.progressAt;
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.io, offset);
  }

  /** Some arrays swap, grow or protect a LUN without a word. */
  async ping(vendor?: VendorName): Promise<'ready' | 'standby'> {
    const { unit } = this;
    if (!(await stillHasWwid(unit, this.naming, this.identity))) this.abandon('the WWID of the LUN has changed');
    if (vendor && (await this.checkAs(vendor)) === 'standby') return 'standby';
    try {
      await unit.run({ cdb: cdb(Op.TEST_UNIT_READY, 6) });
    } catch (error) {
      if (error instanceof Standby) return 'standby';
      throw error;
    }
    this.readOnly = (await isWriteProtected(unit)) ?? this.readOnly;
    if (this.writesThrough && !(await hasCacheOff(unit))) this.writesThrough = false;
    const capacity = await readCapacity(unit).catch(unlessDisconnected);
    if (capacity && (this.isCapacityBorrowed || capacity.blocks * capacity.blockSize !== this.size))
      unit.options.onNotice?.('identity', 'the size of the disk has changed');
    return 'ready';
  }

  async refresh(): Promise<void> {
    const { unit } = this;
    unit.state = 'being checked';
    try {
      // The capacity comes first, because INQUIRY leaves waiting unit attentions where they are.
      const capacity = await readCapacity(unit).catch((error: Error) =>
        error instanceof Standby ? undefined : Promise.reject(error),
      );
      this.learn(await inquire(unit), capacity);
      if (capacity) this.isCapacityBorrowed = false;
    } finally {
      unit.state = 'known';
    }
  }

  abandon(reason: string, departure?: Departure): void {
    this.unit.session.abandon(reason, departure);
  }

  close(): Promise<void> {
    return this.unit.session.close();
  }

  private async checkAs(vendor: VendorName): Promise<'ready' | 'standby' | undefined> {
    const state = await this.vendorCommands.check(vendor);
    if (!state && this.lackedCheck !== vendor)
      this.unit.options.onNotice?.(
        'warning',
        `the disk lacks the page that the ${vendor} checker reads, so tur is used`,
      );
    this.lackedCheck = state ? undefined : vendor;
    return state;
  }

  /** A port on standby need not tell the size. Another path may know it. */
  private async capacityOnStandby(error: unknown, wwid: string, vendor: VendorName | undefined): Promise<Capacity> {
    if (!(error instanceof Standby) || !wwid) throw error;
    const { clock, timeoutMs, geometryOf } = this.unit.options;
    const mayTakeOver = vendor && VENDORS[vendor].handler;
    // The active controller's path may still be logging in.
    if (mayTakeOver && !geometryOf?.(wwid)) await sleep(clock, timeoutMs() / 4);
    const known = geometryOf?.(wwid);
    if (!known && !mayTakeOver) throw error;
    if (!known) return this.vendorCommands.takeOver(vendor!, []).then(() => readCapacity(this.unit));
    const blockSize = known.sectorSize ?? SECTOR;
    this.isCapacityBorrowed = true;
    return {
      blocks: known.size / blockSize,
      blockSize,
      hasLongCommands: true,
      unmaps: false,
      unmappedReadsZeros: false,
    };
  }

  private learn(inquiry: Inquiry, capacity: Capacity | undefined): void {
    const { unit } = this;
    this.identity = { ...inquiry.identity, nodeName: this.nodeName };
    this.naming = inquiry.naming;
    this.portAccess = inquiry.accessModes === 0 ? undefined : portAccessOf(unit, inquiry);
    if (!capacity) return;
    this.size = capacity.blocks * capacity.blockSize;
    if (capacity.blockSize === this.sectorSize && !this.isCapacityBorrowed)
      return this.blocks.learn(capacity, inquiry.limits);
    this.sectorSize = capacity.blockSize;
    this.blocks = new Blocks(unit, capacity, inquiry.limits);
    this.io = this.sectorSize === SECTOR ? this.blocks : new Realigned(this.blocks, this.sectorSize);
  }
}
