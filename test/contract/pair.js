import { tableOf } from './recipes.js';
import { BLOCK, Rig } from './rig.js';

const BLOCKS = 64;

/** One target on devices of another. Every disk is behind a gateway of its own. */
export class Pair extends Rig {
  async build(upper, lower) {
    await this.start();
    const disk = (sectors) => this.disk(sectors);
    const parts = {
      disk,
      random: this.machine.random,
      create: (table) => this.create(table),
      message: (path, text) => this.dm.message(path.split('/').at(-1), text),
      using: (word, work) => this.#using(word, work),
    };
    const below = async (sectors) => {
      const path = await this.create(await tableOf(lower, { ...parts, below: disk }, sectors));
      // Through crypt, a blank disk reads as noise.
      await this.#using(path, (device) => device.writeZeroes(0, lower === 'crypt' ? device.size : 2 ** 17, false));
      return path;
    };
    await this.create(await tableOf(upper, { ...parts, below }, (BLOCKS * BLOCK) / 512));
  }

  /** Lends a client's handle on a device, or on a bare disk. */
  async #using(word, work) {
    const bare = this.machine.storage[word.split('/').at(-1)];
    if (bare) await this.dm.create('lent', `0 ${bare.disk.size / 512} linear ${word} 0`);
    const { handle, close } = this.open('tool', bare ? 'lent' : word);
    const result = await work(handle);
    await handle.flush();
    close();
    if (bare) await this.dm.remove('lent');
    return result;
  }
}
