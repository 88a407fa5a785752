import { deferred } from '../../../dist/core/runtime/async.js';
import { LeaseHolder } from '../../../dist/core/runtime/lease-holder.js';

export const CUT = Symbol('the process ended first');
const NEVER = new Promise(() => {});

/** A daemon or a tool. While it is paused, what it waits for is kept back. Once it has ended, that never happens. */
export class Process {
  isOver = false;
  #ended = deferred();
  #connections = new Set();
  /** Set while it is paused. */
  #keptBack = undefined;

  constructor(machine, leaseNotes = new Map()) {
    const { clock, random } = (this.machine = machine);
    const after = (milliseconds, callback) => clock.after(milliseconds, this.#whenRunning(callback));
    const sleep = (milliseconds) => new Promise((resolve) => after(milliseconds, resolve));
    const log = (message) => machine.note(`  ${message}`);
    this.environment = {
      clock: { now: clock.now, after, sleep, yield: () => sleep(0.01) },
      random: random.next,
      log: { warn: log, info: log, debug() {} },
      holder: new LeaseHolder(undefined, leaseNotes),
    };
  }

  endpointOf(gateway) {
    return { ...gateway, connect: (options) => this.#answered(this.#connect(gateway, options)) };
  }

  /** Settles as `work` does, or with `CUT`. */
  until(work) {
    return Promise.race([work, this.#ended.promise]);
  }

  pause() {
    this.#keptBack = [];
  }

  wake() {
    const keptBack = this.#keptBack ?? [];
    this.#keptBack = undefined;
    for (const callback of keptBack) callback();
  }

  /** The gateways still carry out what they have been sent. */
  end() {
    this.isOver = true;
    this.#ended.resolve(CUT);
    for (const connection of this.#connections) connection.abandon('its process has ended');
  }

  async #connect(gateway, options) {
    const connection = await gateway.connect({
      ...options,
      clock: this.machine.clock,
      onLost: this.#whenRunning(options.onLost),
      onNotice: this.#whenRunning(options.onNotice),
    });
    this.#connections.add(connection);
    if (this.isOver) connection.abandon('its process has ended');
    for (const name of ['read', 'write', 'writeZeroes', 'discard', 'flush', 'ping']) {
      const send = connection[name].bind(connection);
      connection[name] = (...args) => (this.isOver ? NEVER : this.#answered(send(...args)));
    }
    return connection;
  }

  #answered(request) {
    return new Promise((resolve, reject) => request.then(this.#whenRunning(resolve), this.#whenRunning(reject)));
  }

  #whenRunning(callback) {
    const run = (...values) => {
      if (this.isOver) return;
      if (this.#keptBack) this.#keptBack.push(() => run(...values));
      else callback(...values);
    };
    return run;
  }
}
