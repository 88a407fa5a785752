// What an operator does to a running daemon, and what must then hold.
import assert from 'node:assert/strict';
import { expected } from '../../support/failures.js';
import { localMapper } from '../../support/mapper.js';
import { CUT } from './machine.js';

const REFUSED = Symbol('refused');

export class Operator {
  #renames = 0;
  /** Where the table of `layout.mover` may start. */
  #shifts = [0];

  constructor(machine, layout) {
    Object.assign(this, { machine, layout });
  }

  /** A command that fails changes nothing. One that is cut short may or may not have happened. */
  async #change(node, what, values, value, command) {
    const { life } = this.machine;
    const device = node.device();
    if (!device || node.isBusy || life.isStopping) return false;
    this.check(node);
    node.isBusy = true;
    this.machine.note(`${what} ${device.name}`);
    values.push(value);
    const outcome = await life.until(this.#unlessRefused(command(life.stack.dm, device.name)));
    if (outcome === REFUSED) values.pop();
    else if (outcome !== CUT) values.splice(0, Infinity, value);
    node.isBusy = false;
    if (outcome !== CUT && !life.isStopping) this.check(node);
    return outcome !== REFUSED && outcome !== CUT;
  }

  #unlessRefused(work) {
    return work.catch((error) => {
      expected(error);
      this.machine.note(`refused: ${error.message}`);
      return /may still appear/.test(error.message) ? CUT : REFUSED;
    });
  }

  /** The device is as the last command left it, also after a restart. */
  check(node) {
    const device = node.device();
    if (!device || node.isBusy) return;
    assert(
      node.suspended.includes(device.staysSuspended),
      `${node.label} is ${device.suspended ? '' : 'not '}suspended`,
    );
    if (node !== this.layout.mover) return;
    const offsetOf = (line) => Number(line.split(' ').at(-1));
    const shift = offsetOf(device.live.targets[0].table()) - offsetOf(node.table());
    assert(this.#shifts.includes(shift), `the live table of ${node.label} starts at ${shift}, not at ${this.#shifts}`);
  }

  rename(node) {
    const name = `${node.label}-${++this.#renames}`;
    return this.#change(node, 'rename', node.names, name, (dm, old) => dm.rename(old, name));
  }

  /** Either it is refused, or the devices above must survive it. */
  async renameVolume() {
    const { life } = this.machine;
    await life.until(this.#unlessRefused(life.stack.dm.rename('data', 'renamed')));
  }

  /** It goes on in the background, beside whatever comes next. */
  async compact() {
    const { life } = this.machine;
    if (life.isStopping || !life.stack.mapper.named('data')) return;
    await life.until(this.#unlessRefused(life.stack.dm.message('data', 'compact')));
  }

  suspend(node) {
    if (this.#isInPlan(node) || node === this.layout.mover) return false;
    const noflush = this.machine.random.chance(0.3);
    return this.#change(node, 'suspend', node.suspended, true, (dm, name) => dm.suspend(name, { noflush }));
  }

  resume(node) {
    if (this.#isInPlan(node) || !node.suspended.includes(true)) return false;
    return this.#change(node, 'resume', node.suspended, false, (dm, name) => dm.resume(name));
  }

  move() {
    const { mover } = this.layout;
    const shift = 1 + this.machine.random.below(8);
    const command = (dm, name) => dm.replace(name, `0 8 ${mover.table(shift)}`);
    return this.#change(mover, 'reload', this.#shifts, shift, command);
  }

  /** One step of taking a snapshot, and perhaps of merging it later, in LVM's order. */
  async advance(plan) {
    if (plan.isBusy || plan.step === plan.steps) return;
    plan.isBusy = true;
    if (await [...this.#taking(plan), ...this.#merging(plan)][plan.step]()) plan.step++;
    plan.isBusy = false;
  }

  #setSuspended(node, isSuspended) {
    const verb = isSuspended ? 'suspend' : 'resume';
    return this.#change(node, verb, node.suspended, isSuspended, (dm, name) => dm[verb](name));
  }

  #taking(plan) {
    const { origin, real, snapshot } = plan;
    const { nodes, clients } = this.layout;
    const table = `0 ${origin.sectors} snapshot-origin ${real.word}`;
    return [
      () => this.#change(origin, 'load', [], 0, (dm, name) => dm.load(name, table)),
      async () =>
        (await this.#setSuspended(origin, true)) &&
        (plan.contents = clients.find(({ node }) => node === origin).contents.frozen()),
      async () =>
        (await this.#make(snapshot)) &&
        nodes.push(snapshot) &&
        clients.push(this.layout.clientOf(snapshot, plan.contents)),
      () => this.#setSuspended(origin, false),
    ];
  }

  #merging(plan) {
    const { origin, real, store, snapshot, handsOver } = plan;
    const { nodes, clients } = this.layout;
    const table = `0 ${origin.sectors} snapshot-merge ${real.word} ${store.word} P 8`;
    const clientOf = (wanted) => clients.find(({ node }) => node === wanted);
    const remove = async () => {
      const { life } = this.machine;
      const removals = snapshot.names.map((name) =>
        life.stack.dm.remove(name).catch((error) => error.code === 'ENXIO' || Promise.reject(error)),
      );
      this.machine.note(`remove ${snapshot.label}`);
      return Array.isArray(await life.until(this.#unlessRefused(Promise.all(removals))));
    };
    const merge = async () => {
      if (!(await this.#change(origin, 'merge into', origin.suspended, false, (dm, name) => dm.replace(name, table))))
        return false;
      return !(origin.isOffLimits = false);
    };
    return [
      () => this.#setSuspended(origin, true),
      async () => {
        if (!(await this.#setSuspended(snapshot, true))) return false;
        for (const node of [origin, snapshot]) clientOf(node).disconnect();
        Object.assign(origin, { isOffLimits: true, disks: snapshot.disks });
        // What the snapshot could not flush is no longer any client's to lose.
        plan.contents.doubt('acknowledged');
        clients.splice(clients.indexOf(clientOf(origin)), 1, this.layout.clientOf(origin, plan.contents));
        clients.splice(clients.indexOf(clientOf(snapshot)), 1);
        return nodes.splice(nodes.indexOf(snapshot), 1);
      },
      ...(handsOver ? [merge, remove] : [remove, merge]),
    ];
  }

  /** Keys are never saved, so this is the one command that a stop or a kill calls for. */
  async unlock(node) {
    if (!node.needsKey || node.device() || node.isBusy || !node.lowers[0].device()) return;
    const { tables } = this.machine.life.stack.records;
    if (node.names.some((name) => tables.waitingNamed(name)?.waiting.unsavedBecause)) return;
    const waiting = this.machine.life.stack.status().items.find(({ name }) => node.names.includes(name));
    node.names = [waiting?.name ?? node.names[0]];
    node.suspended = [false];
    await this.#make(node);
  }

  /** A second daemon on this host reaches the pool by other devices. */
  async intrude({ pool, metadata, data }) {
    const { life } = this.machine;
    if (!pool.device()) return;
    const { dm, attach } = localMapper('/nowhere', life.environment);
    attach('8:0', metadata.device());
    attach('8:1', data.device());
    const outcome = await life.until(
      this.#unlessRefused(dm.create('twin', `0 ${data.sectors} thin-pool 8:0 8:1 128 0`)),
    );
    assert(outcome === REFUSED || outcome === CUT || life.isStopping, `${pool.label} has two writers`);
  }

  async #make(node) {
    const { life } = this.machine;
    // A `create` that is cut short may leave it without its resume.
    if (node.device()?.staysSuspended && !life.isStopping)
      await life.until(this.#unlessRefused(life.stack.dm.resume(node.device().name)));
    if (node.device()) return !node.device().staysSuspended;
    if (life.isStopping || (!node.needsKey && life.stack.records.tables.waitingNamed(node.names[0]))) return false;
    this.machine.note(`create ${node.names[0]}`);
    node.isBusy = true;
    const outcome = await this.#unlessRefused(node.create());
    node.isBusy = false;
    return outcome === true;
  }

  #isInPlan(node) {
    const isUnderWay = ({ step, isBusy }) => isBusy || step % 4 !== 0;
    return this.layout.plans.some((plan) => [plan.origin, plan.snapshot].includes(node) && isUnderWay(plan));
  }
}
