import { createHash } from 'node:crypto';
import { type Extent, MiB, roundDown, roundUp, SECTOR } from '../../block/block-device.js';
import { coalesced, deferred, ignore } from '../../runtime/async.js';
import { keepBuffer, returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { settlesWithin, type Timer } from '../../runtime/environment.js';
import { codeOf, DoubtfulWrite, ERRNO, messageOf, StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { Connection, ConnectOptions, Departure, Identity, EndpointRules } from '../initiator/connection.js';
import type { ExclusiveLock } from '../initiator/fencing.js';
import { cephError, type Image, type ImageName, strings, TEXT_BYTES, textOf } from './image.js';

const Request = { READ: 0, WRITE: 1, FLUSH: 2, DISCARD: 3, HOLES: 4, ZEROS: 5, READ_APART: 6 } as const;
const NO_BYTES = Buffer.alloc(0);
const ZERO_SECTOR = Buffer.alloc(SECTOR);
const BLOCKLISTED = -ERRNO.ESHUTDOWN[0];
const YEAR_SECONDS = 365 * 24 * 3600;
const POLL_MS = 1000;
/** Ceph takes just over 30 s to route around an OSD that is frozen. */
const SHORTEST_TIMEOUT_MS = 60_000;
const RANGE_STEP = 64 * MiB;
/** Each object costs a request. */
const EXTENTS_STEP = 256 * MiB;
const MAX_EXTENTS = 8192;

interface Pending {
  readonly sentAt: number;
  readonly changes: boolean;
  readonly reject: (error: Error) => void;
}

function identityOf({ fsid, poolId, id, snapshotId }: Image, { namespace, snapshot }: ImageName): Identity {
  const wwid = `rbd-${createHash('sha256').update([fsid, poolId, namespace, id, snapshot].join('/')).digest('hex').slice(0, 32)}`;
  return { wwid, vendor: 'CEPH', product: 'RBD', revision: '', serial: id, nodeName: fsid, edition: snapshotId };
}

/** The cluster writes one address in several ways, as `v2:10.0.0.1:0/1234` or without the `v2:`. */
function plainAddress(address: string): string {
  return address.replace(/^\[?v\d:|^any:/, '').replace(/(\/\d+).*/, '$1');
}

/** One client of the cluster, with one image open. librbd does its own failover, so requests wait for it. */
export class RbdConnection implements Connection {
  size: number;
  readonly readOnly: boolean;
  readonly identity: Identity;
  readonly lock: ExclusiveLock | undefined;
  private readonly pending = new Set<Pending>();
  private readonly silent = deferred();
  private lostBecause: string | undefined;
  private closed: Promise<unknown> | undefined;
  private holdsLock = false;
  private hasWritten = false;
  private isStopping = false;
  private measured = 0;
  private isMeasuring = false;
  private timer: Timer;

  constructor(
    private readonly image: Image,
    name: ImageName,
    private readonly rules: EndpointRules,
    private readonly options: ConnectOptions,
  ) {
    this.size = roundDown(image.size, SECTOR);
    this.readOnly = image.readOnly;
    this.identity = identityOf(image, name);
    this.lock = image.hasLock && !image.readOnly ? this.exclusiveLock() : undefined;
    this.timer = options.clock.after(POLL_MS, this.poll);
  }

  get waitingSince(): number | undefined {
    for (const { sentAt } of this.pending) return sentAt;
    return undefined;
  }

  async read(offset: number, into: Buffer): Promise<void> {
    // librbd may use a buffer after we have given up, so it gets one of its own, which only success returns.
    const bytes = takeBuffer(into.length);
    // Through the handle that writes, a read may take the lock from a holder that is only slow.
    const isApart = !this.holdsLock && !this.hasWritten;
    const count = await this.request(isApart ? Request.READ_APART : Request.READ, offset, bytes.length, bytes);
    if (count !== into.length) throw new StackError('EIO', 'the image has shrunk');
    // What has been removed reads as zeros, or as the parent.
    if (isApart && ((this.image.snapshotId && this.image.hasParent) || bytes.includes(ZERO_SECTOR)))
      await this.requireStillThere(offset + count);
    into.set(bytes);
    returnBuffer(bytes);
  }

  async write(offset: number, data: Buffer): Promise<void> {
    const bytes = keepBuffer(data) ? data : takeBuffer(data.length);
    if (bytes !== data) bytes.set(data);
    await this.request(Request.WRITE, offset, bytes.length, bytes);
    returnBuffer(bytes);
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.overRange(mayUnmap ? Request.HOLES : Request.ZEROS, offset, length);
  }

  discard(offset: number, length: number): Promise<void> {
    return this.overRange(Request.DISCARD, offset, length);
  }

  /** A flush makes librbd take the lock, which a reader must not do. */
  async flush(): Promise<void> {
    this.requireOpen();
    if (this.hasWritten) await this.request(Request.FLUSH, 0, 0, NO_BYTES);
  }

  async extents(offset: number, wanted: number): Promise<Extent[]> {
    const length = Math.min(wanted, EXTENTS_STEP);
    const ranges = new Float64Array(2 * MAX_EXTENTS);
    const count = await this.call('block status', false, ({ calls, handle }) =>
      calls.rbdAllocated(handle, offset, length, Buffer.from(ranges.buffer)),
    ).catch((error: Error) => (codeOf(error) === 'E2BIG' ? undefined : Promise.reject(error)));
    if (count === undefined) return [{ length, hole: false }];
    await this.requireStillThere(offset + length);
    const extents: Extent[] = [];
    let position = offset;
    const extend = (to: number, hole: boolean): void => {
      const end = Math.min(to, offset + length);
      if (end > position) extents.push({ length: end - position, hole });
      position = Math.max(position, end);
    };
    const data = Array.from({ length: count }, (_, i) => [ranges[2 * i]!, ranges[2 * i + 1]!] as const);
    for (const [start, bytes] of data.sort(([one], [other]) => one - other)) {
      extend(roundDown(start, SECTOR), true);
      extend(roundUp(start + bytes, SECTOR), false);
    }
    extend(offset + length, true);
    return extents;
  }

  /** An OSD that stalls is Ceph's to route around, and no fault of the path. */
  async ping(): Promise<'ready'> {
    this.requireOpen();
    return 'ready';
  }

  async refresh(): Promise<void> {
    await this.measure();
    this.size = this.measured;
  }

  stopWaiting(): void {
    this.isStopping = true;
  }

  abandon(reason: string, departure?: Departure): void {
    if (this.end(reason)) this.options.onLost(reason, this.silent.promise, departure);
  }

  /** Closing gives the lock up. */
  async close(): Promise<void> {
    const { clock, timeoutMs } = this.options;
    const { calls, handle } = this.image;
    this.end('closed');
    this.closed ??= this.silent.promise.then(() => {
      invariant(this.pending.size === 0, 'an image was to be closed under a call');
      return calls.rbdClose(handle);
    });
    await settlesWithin(clock, timeoutMs(), this.closed);
  }

  private exclusiveLock(): ExclusiveLock {
    return {
      name: plainAddress(this.image.address),
      holder: async () => {
        const text = Buffer.alloc(TEXT_BYTES);
        return this.call('reading the lock', false, ({ calls, handle }) => calls.rbdOwner(handle, text)).then(
          () => plainAddress(textOf(text)),
          (error: Error) => (codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error)),
        );
      },
      take: async () => {
        await this.call('taking the lock', false, ({ calls, handle }) => calls.rbdLock(handle));
        this.holdsLock = true;
      },
      evict: async (holder) => {
        // librbd's own entry would last an hour, and a holder may be frozen for longer. Ceph keeps the first that is made.
        const command = `{"prefix":"osd blocklist","blocklistop":"add","addr":${JSON.stringify(holder)},"expire":${YEAR_SECONDS}.0}`;
        await this.call('blocklisting', false, ({ calls, handle }) => calls.rbdCommand(handle, strings(command))).catch(
          (error: unknown) =>
            this.options.onNotice?.('warning', `${holder} is fenced for an hour only: ${messageOf(error)}`),
        );
        await this.call('breaking the lock', false, ({ calls, handle }) => calls.rbdBreakLock(handle, strings(holder)));
      },
      release: async () => {
        this.holdsLock = this.hasWritten = false;
        await this.call('releasing the lock', false, ({ calls, handle }) => calls.rbdUnlock(handle));
      },
      keptFor: async () => {
        const text = Buffer.alloc(TEXT_BYTES);
        const length = await this.call('reading the lock', false, ({ calls, handle }) =>
          calls.rbdKeptFor(handle, text),
        );
        return text.toString('latin1', 0, length) || undefined;
      },
      keepFor: async (holder = '') => {
        await this.call('keeping the lock', false, ({ calls, handle }) => calls.rbdKeepFor(handle, strings(holder)));
      },
    };
  }

  private async overRange(request: number, offset: number, length: number): Promise<void> {
    for (let start = offset, end; start < offset + length; start = end) {
      end = Math.min(offset + length, roundDown(start, RANGE_STEP) + RANGE_STEP);
      await this.request(request, start, end - start, NO_BYTES);
    }
  }

  private async request(request: number, offset: number, length: number, bytes: Buffer): Promise<number> {
    const changes = request !== Request.READ && request !== Request.READ_APART && request !== Request.FLUSH;
    const mayTakeLock = changes || this.holdsLock || this.hasWritten;
    invariant(mayTakeLock || request === Request.READ_APART, 'a reader was to take the lock of an image');
    // librbd would take the lock by itself as soon as the new holder had let it go.
    if (changes && this.rules.writesNeedLock && !this.holdsLock)
      throw new StackError('EPERM', 'this daemon no longer holds the lock of the image');
    const result = await this.call(changes ? 'write' : 'read', changes, ({ calls, handle }) =>
      calls.rbdRequest(handle, request, offset, length, bytes),
    );
    this.hasWritten ||= changes;
    return result;
  }

  private readonly measure = coalesced(async () => {
    try {
      const size = await this.call('reading its size', false, ({ calls, handle }) => calls.rbdSize(handle));
      this.measured = roundDown(size, SECTOR);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
      this.abandon(this.image.snapshotId ? 'the snapshot has been removed or renamed' : 'the image has been removed');
      this.requireOpen();
    }
  });

  /** If the image reaches that far after a read, it did so during it. */
  private async requireStillThere(end: number): Promise<void> {
    await this.measure();
    if (end > this.measured) throw new StackError('EIO', 'the image has shrunk');
  }

  private call(what: string, changes: boolean, begin: (image: Image) => Promise<number>): Promise<number> {
    return new Promise((resolve, reject) => {
      this.requireOpen();
      const pending = { sentAt: this.options.clock.now(), changes, reject };
      this.pending.add(pending);
      void begin(this.image).then((result) => {
        if (result === BLOCKLISTED) this.abandon('the cluster has blocklisted this client');
        this.pending.delete(pending);
        if (this.lostBecause !== undefined && this.pending.size === 0) this.silent.resolve();
        if (result < 0) reject(cephError(result, `${what} failed`));
        else resolve(result);
      });
    });
  }

  private requireOpen(): void {
    if (this.lostBecause !== undefined) throw new StackError('ENOTCONN', this.lostBecause);
  }

  /** Returns whether it was open. */
  private end(reason: string): boolean {
    if (this.lostBecause !== undefined) return false;
    this.lostBecause = reason;
    this.timer.cancel();
    for (const { changes, reject } of this.pending)
      reject(changes ? new DoubtfulWrite(reason, this.silent.promise) : new StackError('ENOTCONN', reason));
    if (this.pending.size === 0) this.silent.resolve();
    return true;
  }

  private readonly poll = (): void => {
    const { clock, timeoutMs, onNotice } = this.options;
    this.timer = clock.after(POLL_MS, this.poll);
    // To give up would also give the lock up, so a holder waits as the kernel's client does.
    const limitMs = this.isStopping
      ? timeoutMs()
      : this.holdsLock
        ? Infinity
        : Math.max(timeoutMs(), SHORTEST_TIMEOUT_MS);
    if (clock.now() - (this.waitingSince ?? Infinity) > limitMs)
      return this.abandon(`no answer within ${limitMs / 1000} s`);
    if (this.isMeasuring) return;
    this.isMeasuring = true;
    this.measure()
      .then(
        () => this.measured !== this.size && onNotice?.('identity', 'the size of the image has changed'),
        (error: unknown) => this.abandon(messageOf(error)),
      )
      .finally(() => (this.isMeasuring = false))
      .catch(ignore); // Only a listener can fail here, and the image is not to blame for that.
  };
}
