// A port of an NVMe array in virtual time, reached through the real host code. It has the faults of `SimulatedGateway`.
import { nvmeEndpoint, parseNvmeUri } from '../../dist/core/protocols/nvme/index.js';
import { deferred } from '../../dist/core/runtime/async.js';
import { StackError } from '../../dist/core/runtime/errors.js';
import { NQN, ScriptedNvmePort } from '../support/scripted-nvme.js';

const LATENCY_MS = 0.05;
const NOT_READY = 0x082;
const CHANGING = 0x303;

/** The host's end of a connection, with as much of `FramedSocket` as NVMe uses. */
class SimulatedSocket {
  closed = false;
  bytesReceived = 0;
  onClose = () => {};
  #input = [];
  #output = [];
  #wanted = undefined;
  #isDelivering = false;
  #failRead = () => {};

  constructor(clock, peer) {
    Object.assign(this, { clock, peer });
  }

  send(part) {
    if (this.closed || this.#output.push(Buffer.from(part)) > 1) return;
    this.clock.after(LATENCY_MS, () => this.peer.receive(Buffer.concat(this.#output.splice(0))));
  }

  arrive(bytes) {
    this.bytesReceived += bytes.length;
    this.#input.push(bytes);
    this.#deliver();
  }

  expect(into, then, isLent) {
    this.#wanted = { into, then, isLent, filled: 0 };
    this.#deliver();
  }

  read(length) {
    return new Promise((resolve, reject) => {
      if (this.closed) return reject(this.reason);
      this.#failRead = reject;
      this.expect(Buffer.alloc(length), () => resolve(this.received));
    });
  }

  withdraw() {
    if (this.#wanted?.isLent) this.#wanted.into = Buffer.from(this.#wanted.into);
  }

  unref() {}

  destroy(reason = new StackError('ESHUTDOWN', 'closed')) {
    if (this.closed) return;
    Object.assign(this, { closed: true, reason });
    this.clock.after(LATENCY_MS, () => this.peer.onClosed());
    this.#failRead(reason);
    this.onClose(reason);
  }

  #deliver() {
    if (this.#isDelivering) return;
    this.#isDelivering = true;
    for (let wanted; !this.closed && (wanted = this.#wanted) && this.#input.length > 0;) {
      const copied = this.#input[0].copy(wanted.into, wanted.filled);
      this.#input[0] = this.#input[0].subarray(copied);
      if (this.#input[0].length === 0) this.#input.shift();
      if ((wanted.filled += copied) < wanted.into.length) continue;
      this.received = wanted.into;
      this.#wanted = undefined;
      wanted.then();
    }
    this.#isDelivering = false;
  }
}

export class SimulatedNvmeGateway extends ScriptedNvmePort {
  state = 'up';
  protocol = 'nvme';
  lun = 1;
  maxData = 65_536;
  entries = 64;
  #notReadyUntil = 0;
  #awake = deferred();
  #atDisk = new Set();
  #heldBack = [];

  constructor(world, disk, label, parameters = {}) {
    super(disk);
    Object.assign(this, { world, label });
    const login = parseNvmeUri(new URL('nvme+tcp://array'), `/${NQN}/1`, new Map(Object.entries(parameters)));
    const endpoint = nvmeEndpoint(label, { ...login, dial: () => this.#dial() }, 1);
    this.connect = endpoint.connect;
    this.script = async ({ isAdmin }) => {
      await world.clock.sleep(world.random.next() * 0.2);
      while (this.state === 'frozen') await this.#awake.promise;
      return !isAdmin && world.clock.now() < this.#notReadyUntil && world.random.pick([NOT_READY, CHANGING]);
    };
  }

  serve(command) {
    const work = super.serve(command);
    this.#atDisk.add(work);
    return work.finally(() => this.#atDisk.delete(work));
  }

  async kill() {
    this.state = 'dead';
    await this.hangUp();
  }

  /** Requests that are already at the disk finish first. */
  async hangUp() {
    const queues = [...this.queues];
    for (const queue of queues) this.onClosed(queue);
    if (this.state !== 'frozen') this.#awake.resolve();
    await Promise.allSettled(this.#atDisk);
    for (const queue of queues) queue.channel.close();
  }

  async restart(milliseconds) {
    if (this.state !== 'up') return;
    this.state = 'restarting';
    await Promise.all([this.hangUp(), this.world.clock.sleep(milliseconds)]);
    if (this.state === 'restarting') this.revive();
  }

  putOff(milliseconds) {
    this.#notReadyUntil = this.world.clock.now() + milliseconds;
  }

  notify(notice) {
    if (this.state === 'up') this.raise({ identity: 'namespace', access: 'ana', leave: 'health' }[notice]);
  }

  freeze() {
    if (this.state !== 'up') return;
    this.state = 'frozen';
    this.#awake = deferred();
  }

  revive() {
    this.state = 'up';
    this.#awake.resolve();
    for (const action of this.#heldBack.splice(0)) action();
  }

  /** What reaches a frozen port waits in its socket. */
  #dial() {
    const { clock } = this.world;
    const whenAwake = (action) => (this.state === 'frozen' ? this.#heldBack.push(action) : action());
    const wire = new SimulatedSocket(clock, {
      receive: (bytes) => whenAwake(() => queue.isClosed || queue.receive(bytes)),
      onClosed: () => whenAwake(() => clock.after(1, () => this.onClosed(queue))),
    });
    const queue = this.accept({
      send: (bytes) => queue.isClosed || clock.after(LATENCY_MS, () => wire.arrive(bytes)),
      close: () => wire.destroy(new StackError('ECONNRESET', 'connection reset')),
    });
    if (this.state === 'up' || this.state === 'frozen') return wire;
    this.onClosed(queue);
    clock.after(LATENCY_MS, () => wire.destroy(new StackError('ECONNREFUSED', `${this.label} is ${this.state}`)));
    return wire;
  }
}
