import { Admission } from '../../../dist/core/block/admission.js';
import { Flow } from '../../../dist/core/block/flow.js';
import { Mutex } from '../../../dist/core/runtime/async.js';

const MiB = 2 ** 20;

/** A daemon with little to spare. Other guests take its memory, and its clients wait for limits and turns. */
export class Crowd {
  /** By what a client has opened. */
  #connections = new WeakMap();
  #guests = [];

  constructor(machine, clients) {
    Object.assign(this, { machine, clients });
    for (const client of clients) client.crowd = this;
  }

  events() {
    return {
      'other guests take memory': [6, () => this.#takeMemory()],
      'other guests leave': [2, () => this.leave()],
      'limits change': [6, () => this.#changeLimits()],
    };
  }

  /** As the NBD server would. A request whose client goes while it waits is not carried out. */
  async admitted(opened, ticket, request) {
    const connection = this.#connectionOf(opened);
    await connection.reading.run(async () => connection.admission.admit(ticket));
    try {
      if (!connection.isClosed) await request();
    } finally {
      connection.admission.finish(ticket);
    }
  }

  disconnect(opened) {
    const connection = this.#connections.get(opened);
    if (!connection) return;
    connection.isClosed = true;
    connection.admission.close();
  }

  leave() {
    for (const share of this.#guests.splice(0)) share.close();
  }

  #connectionOf(opened) {
    if (!this.#connections.has(opened)) {
      const { environment } = this.machine.life;
      const admission = new Admission(environment, Flow.of(opened.device, environment.clock));
      this.#connections.set(opened, { admission, reading: new Mutex(), isClosed: false });
    }
    return this.#connections.get(opened);
  }

  /** All who are left then have only their least. */
  #takeMemory() {
    const { life, random } = this.machine;
    const { budget } = life.environment.memory;
    const share = budget.share({ kind: random.pick(['requests', 'indexes', 'tables', 'writes']), least: 0, most: 0 });
    share.use(budget.bytes);
    this.#guests.push(share);
  }

  #changeLimits() {
    const { life, random } = this.machine;
    const device = random.pick(this.clients).node.device();
    const limits = { iops: random.pick([undefined, 5, 200]), bandwidth: random.pick([undefined, MiB / 4, 10 * MiB]) };
    if (device) Flow.of(device, life.environment.clock).throttle.set(limits);
  }
}
