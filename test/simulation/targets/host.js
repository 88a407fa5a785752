// A mapper that keeps its tables across crashes, as the daemon does, over disks that fail in every way.
import { NO_PERSISTENCE } from '../../../dist/core/mapper/persistence.js';
import { Outage, StackError } from '../../../dist/core/runtime/errors.js';
import { Bench } from '../../support/targets.js';
import { expected } from '../../support/failures.js';
import { SimulatedDisk } from '../disk.js';

export class FaultyDisk extends SimulatedDisk {
  /** `away` passes, and `dead` does not. */
  condition = undefined;
  /** Sectors that cannot be read until they are written. */
  bad = new Set();
  /** Called before each request. The process may end there. */
  gate = () => {};

  onRequest = async (kind, offset, length) => {
    await this.gate();
    if (this.condition === 'away') throw new Outage('no path is left');
    if (this.condition === 'dead') throw new StackError('EIO', 'the disk is dead');
    for (const sector of this.bad) {
      if (sector * 512 < offset || sector * 512 >= offset + length) continue;
      if (kind === 'read') throw new StackError('EIO', `sector ${sector} is bad`);
      if (kind === 'write' && !this.isFull) this.bad.delete(sector);
    }
  };

  /** Its server restarts without its cache, and says so. */
  loseCache() {
    if (this.unflushedWrites === 0) return;
    this.losePower();
    this.lossCount++;
  }
}

function knowledgeOf(target) {
  return structuredClone({ settings: target.settings?.() });
}

export class Host extends Bench {
  records = new Map();

  boot() {
    super.boot();
    const save = async (device, { live = device.live, removed } = {}) => {
      const lines = live
        ?.lines('table')
        .map((line, i) => ({ ...line, parameters: live.targets[i].saved?.() ?? line.parameters }));
      const record = live && !removed && { lines, known: live.targets.map(knowledgeOf), minor: device.minor };
      await this.world.clock.sleep(this.world.random.next());
      if (record) this.records.set(device.name, record);
      else if (removed) this.records.delete(device.name);
    };
    const record = (device, change, apply) => save(device, change).then(apply);
    const saveListed = async (device) => this.mapper.named(device.name) === device && save(device);
    const { facts } = this.mapper.contract;
    facts.load(JSON.parse(this.savedFacts ?? '[]'));
    facts.write = async (ranges) => {
      await this.world.clock.sleep(this.world.random.next());
      if (facts === this.mapper.contract.facts) this.savedFacts = JSON.stringify(ranges);
    };
    this.mapper.persistence = { ...NO_PERSISTENCE, record, save: saveListed };
  }

  disk(sectors) {
    const disk = Object.assign(new FaultyDisk(this.world, sectors * 512), { number: `8:${this.disks.length}` });
    this.disks.push(disk);
    this.attach(disk.number, disk);
    return disk;
  }

  /** Brings back what is not there yet. Resolves with why it could not. */
  async restore() {
    for (const [name, { lines, known, minor }] of this.records) {
      if (this.mapper.named(name)) continue;
      const request = { lines, readOnly: false, folder: '/', saved: { numbers: new Map(), lines: known } };
      const shape = { name, uuid: '', minor, staysSuspended: false, removeWhenClosed: false };
      const error = await this.mapper.bringUp(shape, request, () => {}).catch((error) => error);
      if (error) return expected(error);
    }
    return undefined;
  }

  /** Runs `work` until the disks have had so many requests. The process then ends, and some disks lose power. */
  async live(requests, work) {
    const { clock, random } = this.world;
    let isOver = false;
    const cut = new Promise((resolve) => {
      const gate = () => {
        if (--requests >= 0) return undefined;
        isOver = true;
        resolve();
        return new Promise(() => {});
      };
      for (const disk of this.disks) disk.gate = gate;
    });
    await clock.run(Promise.race([cut, work()]));
    clock.dropTimers();
    const share = random.pick([0, 0.5, 1, 1]);
    for (const disk of this.disks) if (random.chance(share)) disk.losePower();
    this.boot();
    return isOver;
  }
}

export { expected };
