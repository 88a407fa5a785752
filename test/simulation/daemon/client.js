import assert from 'node:assert/strict';
import { LostWrites } from '../../../dist/core/runtime/errors.js';
import { expected } from '../../support/failures.js';
import { SimulatedPipe } from '../pipe.js';
import { ANYTHING, Contents, SECTOR, sectorsOf } from './contents.js';

/** Uses one device whenever it is there, and checks all that it reads. It reconnects after a restart of the daemon. */
export class Client {
  /** Another client of the same sectors, by another route. They take turns. */
  partner = undefined;
  /** Set if its requests wait for admission. */
  crowd = undefined;
  #opened = undefined;
  #busyWith = undefined;

  constructor(machine, risks, node, contents = new Contents(node.sectors)) {
    Object.assign(this, { machine, risks, node, contents, peer: machine.newPeer() });
  }

  get isBusy() {
    return this.#opened !== undefined && this.#busyWith === this.#opened;
  }

  /** Whether the device may rightly have lost some of its writes. */
  get mayHearOfLoss() {
    return this.risks.concern(this.node, this.peer);
  }

  /** Whether that goes for anybody's. */
  get #mayMissWrites() {
    return this.risks.concern(this.node, { startedAt: 0 });
  }

  connect() {
    const { life } = this.machine;
    const device = !life?.isStopping && !this.node.isOffLimits && this.node.device();
    if (device) this.#opened ??= life.stack.mapper.open(device.name, this.peer);
    return this.#opened !== undefined;
  }

  /** It waits for none of its requests. */
  disconnect() {
    if (this.machine.life) this.#opened?.close();
    this.crowd?.disconnect(this.#opened);
    this.#opened = undefined;
    this.contents.doubt('pending', this.#isOwn);
  }

  /** Another process takes its place. */
  die() {
    this.disconnect();
    this.peer = this.machine.newPeer();
  }

  /** Nobody may hear of the loss of what its forerunners wrote. Call before the risks are cleared. */
  forgetForerunners() {
    const isForerunners = ({ writer }) => writer !== this.peer && writer !== this.partner?.peer;
    if (this.#mayMissWrites) this.contents.doubt('acknowledged', isForerunners);
  }

  write(first, count) {
    const value = this.machine.newValue();
    return this.#change(first, count, value, (handle, at) => handle.write(at, sectorsOf(first, count, value)));
  }

  /** As with FUA. */
  writeDurably(first, count) {
    const value = this.machine.newValue();
    const write = (handle, at) => handle.durably(() => handle.write(at, sectorsOf(first, count, value)));
    return this.#change(first, count, value, write, 'durable');
  }

  writeZeroes(first, count) {
    return this.#change(first, count, 0, (handle, at) => handle.writeZeroes(at, count * SECTOR, true));
  }

  async discard(first, count) {
    const { device } = this.#opened;
    if (device.traits.refusesDiscard) return;
    try {
      await this.#change(first, count, ANYTHING, (handle, at) => handle.discard(at, count * SECTOR));
    } catch (error) {
      const isPromised = device.live && !device.traits.refusesDiscard;
      assert(error.code !== 'ENOTSUP' || !isPromised, `${this.node.label} refuses a discard that it has promised`);
      throw error;
    }
  }

  async read(first, count) {
    const opened = this.#opened;
    const check = this.contents.beginRead(this.node.label, first, count);
    const bytes = Buffer.alloc(count * SECTOR, 0xdd);
    const pipe = new SimulatedPipe(bytes);
    await opened.handle.read(this.#offsetOf(first), bytes, pipe);
    pipe.spill();
    if (opened === this.#opened) check(bytes, this.#mayMissWrites);
  }

  async flush() {
    const opened = this.#opened;
    const covered = this.contents.beginFlush(this.#mayMissWrites ? this.#isOwn : undefined);
    try {
      await opened.handle.flush();
      if (opened === this.#opened) covered();
    } catch (error) {
      if (opened !== this.#opened) throw error;
      if (this.mayHearOfLoss) this.contents.doubt('acknowledged', this.#isOwn);
      else assert(!(error instanceof LostWrites), `${this.node.label} reports a loss that cannot concern its client`);
      throw error;
    }
  }

  /** A few requests on each half of the device. Any of them may fail. */
  async burst() {
    if (!this.connect() || this.isBusy || this.partner?.isBusy) return;
    const { random } = this.machine;
    const opened = (this.#busyWith = this.#opened);
    const half = this.node.sectors / 2;
    const lane = async (base) => {
      for (let left = 1 + random.below(4); left > 0 && opened === this.#opened; left--) {
        const count = 1 + random.below(random.pick([8, 8, half]));
        const first = base + random.below(random.chance(0.5) ? Math.min(16, half - count + 1) : half - count + 1);
        const request = () => this.#anyRequest(first, count).catch(expected);
        await (this.crowd?.admitted(opened, { kind: 'other', bytes: count * SECTOR }, request) ?? request());
      }
    };
    await Promise.all([lane(0), lane(half)]);
    if (this.#busyWith === opened) this.#busyWith = undefined;
  }

  #anyRequest(first, count) {
    const choice = this.machine.random.next();
    if (choice < 0.02) return this.discard(first, count);
    if (choice < 0.06) return this.writeZeroes(first, count);
    if (choice < 0.11) return this.writeDurably(first, count);
    if (choice < 0.57) return this.write(first, count);
    return choice < 0.87 ? this.read(first, count) : this.flush();
  }

  #isOwn = ({ writer }) => writer === this.peer;

  #offsetOf(sector) {
    return ((this.node.firstSector ?? 0) + sector) * SECTOR;
  }

  async #change(first, count, value, request, outcome = 'acknowledged') {
    const { handle, device } = this.#opened;
    const version = this.contents.issue(first, count, value, this.peer);
    version.isHeld = device.suspended;
    try {
      await request(handle, this.#offsetOf(first));
      this.contents.settle(version, outcome);
    } finally {
      this.contents.settle(version, 'doubtful');
    }
  }
}
