import { isZero } from '../../block/block-device.js';
import { deferred } from '../../runtime/async.js';
import type { Environment } from '../../runtime/environment.js';
import { NotOurs, Outage, SecondWriter, StackError } from '../../runtime/errors.js';

export const STAMP_BYTES = 16;
const [EPOCH_AT, COUNTER_AT] = [6, 12];
const LEASE_MS = 1000;

/** The stamp that a device holds now. Undefined if it holds no such metadata at all. */
export type ReadStamp = () => Promise<Buffer | undefined>;

/** Set for metadata that was there before a restart, with its identity if that was recorded. */
export type Known = { identity: string | undefined } | undefined;

function idOf(stamp: Buffer | undefined): string | undefined {
  return stamp && !isZero(stamp.subarray(0, EPOCH_AT)) ? stamp.toString('hex', 0, EPOCH_AT) : undefined;
}

function same(one: Buffer | undefined, other: Buffer | undefined): boolean {
  return one && other ? one.equals(other) : one === other;
}

/**
 * Sixteen bytes that Linux's formats leave unused: an id, an epoch that is drawn at each open, and a counter. They say
 * whose metadata this is, and keep a second writer off it in the way that a volume's superblock does.
 */
export class Stamp {
  /** What its owner writes. Zeros until `claim`. */
  readonly bytes = Buffer.alloc(STAMP_BYTES);
  /** Its owner sets this once `bytes` are durable. */
  isOnDevice = false;
  private found: Buffer | undefined;
  private releaseClaim: (() => void) | undefined;
  private leaseEnd = 0;

  constructor(
    private readonly kind: string,
    private readonly read: ReadStamp,
    private readonly environment: Environment,
  ) {}

  get isClaimed(): boolean {
    return this.releaseClaim !== undefined;
  }

  /** Undefined until the device holds an id. */
  get identity(): string | undefined {
    const id = idOf(this.isOnDevice ? this.bytes : this.found);
    return id && `${this.kind} ${id}`;
  }

  /** Refuses metadata that is in use on this host. If it is `known`, it must still be there. */
  async inspect(known?: Known): Promise<void> {
    const found = (this.found = await this.read());
    if (known && !found) throw new NotOurs(`it held the metadata of a ${this.kind}, and now holds none`);
    // Tools that write metadata anew leave no id.
    if (known?.identity && this.identity && this.identity !== known.identity)
      throw new NotOurs(`it held the metadata of the ${known.identity}, and now holds that of the ${this.identity}`);
    await this.requireNoWriter();
  }

  /** For a tool that changes the metadata. Until `release`, nobody else opens what `inspect` found. */
  async reserve(): Promise<void> {
    this.releaseClaim = await this.takeOldClaim(() => Promise.reject(this.inUse()));
  }

  /**
   * Becomes the writer of what `inspect` found. `write` puts `bytes` on the device, now and whenever a newcomer asks.
   * If it fails now, the claim stands, and its owner writes them later.
   */
  async claim(identity: string | undefined, write: (isProof: boolean) => Promise<void>): Promise<void> {
    const { bytes, found, environment } = this;
    const { claims, random } = environment;
    const written = deferred();
    const prove = async (): Promise<void> => {
      await written.promise;
      bytes.writeUInt32BE((bytes.readUInt32BE(COUNTER_AT) + 1) >>> 0, COUNTER_AT);
      await write(true);
    };
    // Until the device has the new stamp, a newcomer asks for the holder of the old one.
    const releaseOld = await this.takeOldClaim(prove);
    for (const at of [0, EPOCH_AT]) bytes.writeUIntBE(1 + Math.floor(random() * (2 ** 48 - 1)), at, EPOCH_AT);
    bytes.write(idOf(found) ?? identity?.split(' ')[1] ?? '', 0, EPOCH_AT, 'hex');
    const releaseNew = await claims.take(this.claimName(bytes), prove);
    this.releaseClaim = () => (releaseOld?.(), releaseNew?.());
    await write(false).finally(written.resolve);
    if (this.isOnDevice) releaseOld?.();
  }

  /** Call before writing metadata. It reads the device at most once a second, unless `now`. */
  async requireStillOurs(now = false): Promise<void> {
    const asked = this.environment.clock.now();
    if (asked < this.leaseEnd && !now) return;
    const present = await this.read();
    const isOurs = present?.compare(this.bytes, 0, COUNTER_AT, 0, COUNTER_AT) === 0;
    if (!isOurs && (this.isOnDevice || !same(present, this.found))) {
      const isStranger =
        !present || (this.found && ![undefined, idOf(this.bytes), idOf(this.found)].includes(idOf(present)));
      throw isStranger
        ? new Outage(`its device no longer holds the metadata of this ${this.kind}`)
        : new SecondWriter();
    }
    this.leaseEnd = asked + LEASE_MS;
  }

  release(): void {
    this.releaseClaim?.();
    this.releaseClaim = undefined;
  }

  private async requireNoWriter(): Promise<void> {
    const { found } = this;
    if (!idOf(found)) return;
    const answer = await this.environment.claims.challenge(this.claimName(found!));
    if (answer === 'no proof' || !same(found, await this.read())) throw this.inUse();
  }

  /** Whoever has it already may have opened a copy. */
  private async takeOldClaim(prove: () => Promise<void>): Promise<(() => void) | undefined> {
    const release = idOf(this.found)
      ? await this.environment.claims.take(this.claimName(this.found!), prove)
      : undefined;
    if (!release) await this.requireNoWriter();
    return release;
  }

  private claimName(stamp: Buffer): string {
    return `${this.kind}-${stamp.toString('hex', 0, COUNTER_AT)}`;
  }

  private inUse(): StackError {
    return new StackError('EBUSY', `the ${this.kind} is in use; remove the device that uses it, or stop its daemon`);
  }
}
