// The disks, gateways and configuration of one run, and what can go wrong with them.
import assert from 'node:assert/strict';
import { defaults } from '../../support/site.js';
import { SimulatedDisk } from '../disk.js';
import { SimulatedArray } from './array.js';
import { Risks, VOLUME } from './risks.js';

const MiB = 2 ** 20;
/** Kept clear of tables, as for a partition table. */
const LABEL_SECTORS = 8;
const LEASE_AT = 7 * 512;

export class Site {
  /** What tables may stand on. Each has a `word` for tables, its `sectors` and the first that is `free`. */
  bases = [];
  /** Once it is set, only the daemon's rings tell what the disks should hold. */
  hasLateWrites = false;
  #swapped = new Set();

  constructor(machine) {
    this.machine = machine;
    this.risks = new Risks(machine);
    const { random } = machine;
    this.volumeOn = random.pick(['lun0', 'lun0', 'nbd://gateway/far', undefined]);
    machine.addStorage('lun0', (this.volumeOn === 'lun0' ? 64 : 32) * MiB, ['sda', 'sdb'], machine.hasNvme);
    machine.addStorage('lun1', 32 * MiB, random.pick([['sdc'], ['sdc', 'sdd']]), machine.hasNvme);
    if (this.volumeOn?.includes('far') || random.chance(0.5)) {
      machine.addStorage('far', (this.volumeOn?.includes('far') ? 64 : 32) * MiB, ['far']).isBare = true;
    }
    if (random.chance(0.25)) machine.addStorage('spare', 64 * MiB, ['sde']);
    for (const gateway of machine.hasLargeSectors ? Object.values(machine.gateways) : []) {
      gateway.sectorSize = 4096;
      gateway.onPartialWrite = () => machine.spawn(Promise.reject(new Error('a sector was merged below its guard')));
    }
    for (const storage of Object.values(machine.storage)) {
      const word = storage.isBare ? 'nbd://gateway/far' : `/dev/mapper/${storage.name}`;
      const { name } = storage;
      if ([name, word].includes(this.volumeOn))
        Object.assign(this, { volumeStorage: storage, underVolume: { name, word } });
      storage.isLabelled = name === 'spare' || storage === this.volumeStorage;
      if ((storage.disk.isBlank = storage.isLabelled)) continue;
      storage.isLabelled = random.chance(0.7);
      if (storage.isLabelled) random.bytes(512).copy(storage.disk.bytes);
      this.bases.push({ name, word, sectors: storage.disk.size / 512, free: LABEL_SECTORS, disks: [name] });
    }
    const volume = { name: 'data', word: '/dev/mapper/data', sectors: 2 ** 17, free: 0, disks: [VOLUME] };
    if (this.volumeOn) this.bases.push(volume, volume);
    if (machine.hasArray) machine.array = new SimulatedArray(machine);
    this.configure(true);
  }

  /** Unless `isWhole`, it may leave out a path, or the spare volume with its path. */
  configure(isWhole) {
    const { random, storage } = this.machine;
    const leftOut = isWhole ? undefined : random.pick(['sda', 'sdb', 'sde', 'sde', undefined]);
    const sections = Object.values(storage).flatMap(({ wwid, gateways, isBare }) =>
      gateways
        .filter(({ label }) => !isBare && label !== leftOut)
        .map(({ label }) => `[path.${label}]\nuri = nbd://gateway/${label}\nwwid = ${wwid}\n`),
    );
    const volume = (name, device) =>
      `[volume.${name}]\ndevice = ${device}\nsize = 1G\nindex_window = 1M\ncompression = ${random.pick(['off', 'auto', 'zstd:1'])}\n`;
    if (this.volumeOn) sections.push(volume('data', this.volumeOn));
    if (storage.spare && leftOut !== 'sde') sections.push(volume('extra', 'spare'));
    this.machine.ini = sections.join('') + (this.machine.array?.ini ?? '');
    this.machine.conf = defaults(
      `no_path_retry ${random.pick(['fail', '2', 'queue', 'queue'])}`,
      `path_grouping_policy ${random.pick(['multibus', 'failover'])}`,
      ...['polling_interval 1', 'fast_io_fail_tmo 1', 'failback immediate'],
    );
    const aliases = Object.values(storage).map(({ name, wwid }) => `multipath {\nwwid ${wwid}\nalias ${name}\n}\n`);
    if (this.machine.hasNvme) this.machine.conf += `multipaths {\n${aliases.join('')}}\n`;
  }

  anyStorage() {
    return this.machine.random.pick(Object.values(this.machine.storage));
  }

  anyGateway() {
    return this.machine.random.pick(Object.values(this.machine.gateways));
  }

  async outage(storage, losesCache) {
    await Promise.all(storage.gateways.map((gateway) => gateway.kill()));
    if (losesCache) this.loseCache(storage);
  }

  /** What happens next may keep the daemon from making up for it. */
  loseCache({ name, disk }) {
    if (disk.unflushedWrites > 0 && this.machine.life) this.risks.add(name);
    else if (disk.unflushedWrites > 0) this.risks.addCrash(name);
    disk.losePower();
  }

  /** An array that was well restarts without its cache. It is back so soon that nothing may be lost. */
  async blip({ disk, gateways }) {
    const { clock, random } = this.machine;
    await Promise.all(gateways.map((gateway) => gateway.kill()));
    disk.losePower();
    await clock.sleep(random.pick([5, 200]));
    for (const gateway of gateways) gateway.revive();
  }

  fill({ disk }) {
    disk.isFull = true;
    this.risks.noteRefusedWrites();
  }

  protect(gateway) {
    this.risks.noteRefusedWrites();
    return this.restartAs(gateway, { readOnly: true });
  }

  putOff({ gateways }, milliseconds) {
    for (const gateway of gateways) gateway.putOff(milliseconds);
  }

  notify({ gateways }, notice) {
    for (const gateway of gateways) gateway.notify(notice);
  }

  async restartAs(gateway, change) {
    await gateway.kill();
    Object.assign(gateway, change).revive();
  }

  /** A gateway comes back with a disk that is blank, smaller, larger or somebody else's. Nothing may be written to that. */
  async swap(storage) {
    const { machine } = this;
    const { random } = machine;
    const kind = random.pick(['blank', 'smaller', 'larger', ...(storage.isLabelled ? ['foreign'] : [])]);
    // Nothing is lost with a disk that holds nothing, and nothing tells it from another.
    if (!storage.isLabelled || storage.name === 'spare') return;
    const disk = new SimulatedDisk(machine, storage.disk.size + ({ smaller: -MiB, larger: MiB }[kind] ?? 0));
    if (kind === 'foreign') random.bytes(8192).copy(disk.bytes);
    await this.serveInstead(
      storage,
      random.chance(0.5) ? storage.gateways : [random.pick(storage.gateways)],
      disk,
      kind,
    );
  }

  async serveInstead(storage, gateways, disk, kind) {
    const { machine } = this;
    disk.onRequest = (request, offset, length) => {
      if (request !== 'write' && request !== 'discard') return;
      // A volume learns how far its journal goes only once it holds the lease.
      if (kind === 'older' && storage.isLabelled && offset === LEASE_AT && length === 512) return;
      machine.spawn(
        Promise.reject(
          new assert.AssertionError({ message: `a ${kind} disk in place of ${storage.name} was written` }),
        ),
      );
    };
    for (const gateway of gateways) {
      machine.note(`${gateway.label} gets a ${kind} disk`);
      this.#swapped.add(gateway);
      await this.restartAs(gateway, { disk });
    }
  }

  /** A gateway that hangs is woken or killed. A daemon without rings could not hand a late write on to the next. */
  async mend({ disk, gateways }) {
    const { life, random } = this.machine;
    disk.isFull = false;
    for (const gateway of gateways) {
      if (this.#swapped.delete(gateway) || gateway.readOnly) await this.restartAs(gateway, { disk, readOnly: false });
      if (gateway.state === 'frozen' && (!life.hasRoom || random.chance(0.3))) await gateway.kill();
      this.hasLateWrites ||= gateway.state === 'frozen';
      gateway.putOff(0);
      gateway.revive();
    }
  }

  async mendAll() {
    this.machine.stateDisk.condition = undefined;
    for (const storage of Object.values(this.machine.storage)) await this.mend(storage);
    await this.machine.array?.mend();
  }
}
