import { formatZoned, ImageDisk } from '../../dist/core/formats/zoned/index.js';
import { SimulatedDisk } from '../simulation/disk.js';
import { localMapper } from './mapper.js';

/** A mapper in virtual time, over disks that can lose power. */
export class Bench {
  disks = [];

  constructor(world) {
    this.world = world;
    this.boot();
  }

  boot() {
    this.world.environment.holder.running.clear();
    Object.assign(this, localMapper('/nowhere', this.world.environment));
    for (const disk of this.disks) this.attach(disk.number, disk);
  }

  disk(sectors) {
    const disk = Object.assign(new SimulatedDisk(this.world, sectors * 512), { number: `8:${this.disks.length}` });
    this.disks.push(disk);
    this.attach(disk.number, disk);
    return disk;
  }

  /** Resolves with the device. */
  async create(name, table, options) {
    await this.dm.create(name, table, options);
    return this.mapper.named(name);
  }

  async status(name) {
    return (await this.dm.status(name))[0].parameters;
  }

  /** Runs `work` until the disks have had so many requests, then cuts the power and starts an empty mapper. */
  async crashAfter(requests, work) {
    const { clock } = this.world;
    const cut = new Promise((resolve) => {
      const onRequest = () => {
        if (--requests >= 0) return undefined;
        resolve();
        return new Promise(() => {});
      };
      for (const disk of this.disks) disk.onRequest = onRequest;
    });
    await clock.run(Promise.race([cut, work()]));
    clock.dropTimers();
    for (const disk of this.disks) {
      disk.onRequest = () => {};
      disk.losePower();
    }
    this.boot();
  }
}

/** What each sector may hold after a crash: its last flushed content, or any written since. Contents are one number. */
export class SectorOracle {
  constructor(sectors) {
    this.allowed = Array.from({ length: sectors }, () => [0]);
  }

  clone() {
    return Object.assign(new SectorOracle(0), { allowed: this.allowed.map((values) => [...values]) });
  }

  write(device, first, count, value) {
    for (let sector = first; sector < first + count; sector++) this.allowed[sector].push(value);
    return device.write(first * 512, Buffer.from(new Uint32Array(count * 128).fill(value).buffer));
  }

  /** The range must become zeros. */
  discard(device, first, count) {
    for (let sector = first; sector < first + count; sector++) this.allowed[sector].push(0);
    return device.discard(first * 512, count * 512);
  }

  /** No write may be in flight. */
  async flush(device) {
    await device.flush();
    this.allowed = this.allowed.map((values) => values.slice(-1));
  }

  /** Afterwards only what it found is allowed. */
  async verify(device, what = 'the device') {
    const bytes = Buffer.alloc(this.allowed.length * 512);
    await device.read(0, bytes);
    this.allowed = this.allowed.map((values, sector) => {
      const value = bytes.readUInt32LE(sector * 512);
      if (!values.includes(value) || bytes.readUInt32LE(sector * 512 + 508) !== value)
        throw new Error(`sector ${sector} of ${what} holds ${value}, not one of ${values}`);
      return [value];
    });
  }
}

/** Makes a zoned image with zones of 64 KiB. Resolves with the sectors that its device will have. */
export async function formatImage(device, conventional, reserve = 1) {
  const image = ImageDisk.blank(device, 65_536, conventional);
  const bytes = await formatZoned(image, { label: 'test', reserve, ids: Buffer.alloc(32, 1) });
  await image.describe();
  return bytes / 512;
}
