// Time runs backwards: a disk or the state folder is put back to an older copy.
import assert from 'node:assert/strict';
import { settlesWithin } from '../../../dist/core/runtime/environment.js';
import { expected } from '../../support/failures.js';
import { SimulatedDisk } from '../disk.js';

/** By then the daemon has written down what was flushed last. */
const RECORDED_MS = 6000;
const READ_MS = 1500;

export class Rollbacks {
  /** The state folder's files, as a backup found them. */
  #backup = undefined;

  constructor(run) {
    const { site, layout, machine } = run;
    Object.assign(this, { run, site, layout, machine });
  }

  backUp() {
    this.#backup = new Map(this.machine.stateDisk.files);
  }

  /** Some or all gateways serve a copy that lacks flushed writes. Nothing may be read from that, or written to it. */
  async serveOlderDisk() {
    const { run, site, layout, machine } = this;
    const { random, clock } = machine;
    const storage = site.anyStorage();
    const clients = layout.clients.filter(({ node }) => node.lowers[0].name === storage.name && node.kind === 'linear');
    const isUnderVolume = storage === site.volumeStorage;
    if (site.hasLateWrites || run.isFull || (clients.length === 0 && !isUnderVolume)) return;
    await run.calm();
    // An overwrite is sure to leave a sign only if the daemon knows what the sector held.
    const overwrite = async () => {
      await clock.sleep(300);
      for (const client of new Set([...layout.shared, ...clients])) {
        await client.write(0, 8);
        await client.flush();
      }
    };
    await overwrite();
    const copy = new SimulatedDisk(machine, storage.disk.size);
    storage.disk.bytes.copy(copy.bytes);
    await overwrite();
    const gateways = random.chance(0.6) ? storage.gateways : [random.pick(storage.gateways)];
    const swap = () => site.serveInstead(storage, gateways, copy, 'older');
    const when = random.pick(['running', 'stopped', 'killed']);
    if (when === 'killed') await clock.sleep(RECORDED_MS);
    run.count(`older disk under a daemon that is ${when}`);
    if (when === 'running') await swap();
    else await run.restart(() => (when === 'killed' ? machine.kill() : machine.stop()).then(swap));
    for (let round = 0; round < 3; round++) {
      await clock.sleep(1500);
      await this.#readAll(layout.clients);
    }
    await site.mend(storage);
  }

  /** A daemon starts from the backup. Whatever it serves must be right, and it must harm nothing. */
  async startFromBackup() {
    const { run, site, layout, machine } = this;
    const { stateDisk, clock } = machine;
    if (!this.#backup || site.hasLateWrites || run.isFull) return;
    await run.calm();
    assert(await machine.stop(), 'the stop did not flush');
    run.count('start from an older state folder');
    const newest = stateDisk.replace(this.#backup, `restored ${clock.now()}`);
    await machine.start();
    await clock.sleep(5000);
    await this.#readAll(layout.clients);
    await machine.stop();
    stateDisk.replace(newest.files, newest.token);
    run.hasRolledBack = true;
    await machine.start();
    await run.calm();
  }

  /** A read may fail or wait. */
  async #readAll(clients) {
    const read = (client) => client.read(0, client.node.sectors).catch(expected);
    const reads = Promise.all(clients.filter((client) => client.connect()).map(read));
    this.machine.spawn(reads);
    await settlesWithin(this.machine.clock, READ_MS, reads);
  }
}
