// For tests that stop, restart and starve a real daemon.
import { randomBytes } from 'node:crypto';
import { readBytes, Site } from './site.js';
import { eventually, MiB } from './system.js';

export const A = randomBytes(MiB);
export const B = randomBytes(MiB);
export const volumeOn = (device, name = 'data') => `[volume.${name}]\ndevice = ${device}\nsize = 4G\n`;

export class Life extends Site {
  serve(name, image, ...options) {
    return this.gateway(name, ...options, 'file', image);
  }

  gatewayUri(name) {
    return `nbd+unix:///?socket=${this.file(`${name}.sock`)}`;
  }

  async create(tables) {
    for (const [name, table] of Object.entries(tables)) await this.client.create(name, table);
  }

  /** Writes and flushes. */
  async put(name, offset, bytes) {
    const device = await this.open(name);
    await device
      .write(offset, bytes)
      .then(() => device.flush())
      .finally(() => device.close());
  }

  /** As `put`, on a `cache`, which would write the blocks back if it were idle through a slow flush. */
  async putDirty(name, offset, bytes) {
    const device = await this.open(name);
    await device.write(offset, bytes);
    await this.client.message(name, 'migration_threshold 0');
    await device.flush().finally(() => device.close());
  }

  async holds(name, offset, bytes) {
    const device = await this.open(name);
    return bytes.equals(await readBytes(device, offset, bytes.length).finally(() => device.close()));
  }

  /** `meanwhile` runs while no daemon does. */
  async restart(meanwhile = () => {}, signal = 'SIGTERM') {
    await this.daemon.kill(signal);
    await meanwhile();
    await this.start();
  }

  async item(name) {
    return (await this.client.stackStatus()).items.find((item) => item.name === name);
  }

  async names() {
    return (await this.client.list()).map(({ name }) => name);
  }

  untilWell() {
    return eventually(async () => (await this.client.stackStatus()).well);
  }

  /** A pool with the thin devices t0 and t1, on the start of a mapped device. */
  async createPool(on, dataSectors) {
    await this.create({
      meta: `0 32768 linear /dev/mapper/${on} 0`,
      blocks: `0 ${dataSectors} linear /dev/mapper/${on} 32768`,
      pool: `0 ${dataSectors} thin-pool /dev/mapper/meta /dev/mapper/blocks 128 0`,
    });
    for (const id of [0, 1]) {
      await this.client.message('pool', `create_thin ${id}`);
      await this.client.create(`t${id}`, `0 ${dataSectors / 2} thin /dev/mapper/pool ${id}`);
    }
  }
}
