import { dirname } from 'node:path';
import { StackError } from '../../../dist/core/runtime/errors.js';

/** The disk of a state folder. A change takes time, and a kill may come before it, after it, or before it is durable. */
export class StateDisk {
  /** `full`, `read-only`, or `flaky`: changes take effect and then fail. */
  condition = undefined;
  /** Whether the room that some files keep is still there when it is full. */
  hasReserve = false;
  /** Whether the record of a disk has ever failed to be written. */
  hasMissedDisk = false;
  files = new Map();
  /** Of all its files. A restore from a backup changes it. */
  token = 'original';
  /** What each file held before a change that is not durable yet. */
  #unsynced = new Map();

  constructor({ random }) {
    this.random = random;
  }

  losePower() {
    for (const [file, text] of this.#unsynced) if (this.random.chance(0.5)) this.#set(file, text);
    this.#unsynced.clear();
  }

  /** Between two daemons. Returns what was there. */
  replace(files, token) {
    const before = { files: this.files, token: this.token };
    Object.assign(this, { files: new Map(files), token });
    this.#unsynced.clear();
    return before;
  }

  /** The `StateFiles` of one process, whose clock stops when it dies. */
  openedBy(clock) {
    const pause = () => clock.sleep(this.random.next() * (this.random.chance(0.05) ? 30 : 2));
    const change = async (file, text, needsRoom = text !== undefined) => {
      await pause();
      this.hasMissedDisk ||= file.includes('/disks/') && ['full', 'read-only'].includes(this.condition);
      if (this.condition === 'read-only') throw new StackError('EROFS', `cannot write ${file}: read-only`);
      if (this.condition === 'full' && needsRoom) throw new StackError('ENOSPC', `cannot write ${file}: full`);
      if (!this.#unsynced.has(file)) this.#unsynced.set(file, this.files.get(file));
      this.#set(file, text);
      await pause();
      this.#unsynced.delete(file);
      if (this.condition !== 'flaky') return;
      this.condition = undefined;
      throw new StackError('EIO', `cannot sync ${dirname(file)}`);
    };
    return {
      read: (file) => pause().then(() => this.files.get(file) && Buffer.from(this.files.get(file))),
      list: async (folder) =>
        [...this.files.keys()].filter((file) => dirname(file) === folder).map((file) => file.slice(folder.length + 1)),
      sync: async (folder) => {
        await pause();
        for (const file of this.#unsynced.keys()) if (dirname(file) === folder) this.#unsynced.delete(file);
      },
      mayWrite: async () => true,
      tokenOf: async () => this.token,
      write: (file, text) => change(file, typeof text === 'function' ? text(this.token) : text),
      writeReserved: (file, text) => change(file, text, !this.hasReserve),
      remove: (file) => change(file, undefined),
    };
  }

  #set(file, text) {
    if (text === undefined) this.files.delete(file);
    else this.files.set(file, text);
  }
}
