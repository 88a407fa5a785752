/** Stands for the volume among the disks of a device. It makes up for a lost cache itself. */
export const VOLUME = 'the volume';

/** The faults since the last calm after which the contract lets unflushed writes be gone. Outside these, none may be. */
export class Risks {
  #all = [];
  #hasRestarted = false;
  #hasRefusedWrites = false;

  constructor(machine) {
    this.machine = machine;
  }

  /** Any client of a device on that disk may hear of it. */
  add(disk) {
    this.#all.push({ disk, latestStart: Infinity });
  }

  /** No process that begins later may hear of it. Without a disk, it concerns all. */
  addCrash(disk = undefined) {
    this.#all.push({ disk, latestStart: this.machine.newPeer().startedAt });
  }

  noteRestart() {
    this.#hasRestarted = true;
    if (this.#hasRefusedWrites) this.addCrash();
  }

  /** A device comes up on a full or protected disk, although its ring cannot be written there. */
  noteRefusedWrites() {
    this.#hasRefusedWrites = true;
    if (this.#hasRestarted) this.addCrash();
  }

  concern(node, { startedAt }) {
    return this.#all.some(({ disk, latestStart }) => startedAt <= latestStart && (!disk || node.disks.includes(disk)));
  }

  /** Call when all is well, and each client has flushed. */
  clear() {
    this.#all = [];
    this.#hasRestarted = this.#hasRefusedWrites = false;
  }
}
