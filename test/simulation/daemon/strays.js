// Writes and tables that are aimed, by mistake, at a range that has an owner.
import assert from 'node:assert/strict';
import { LostWrites, StackError } from '../../../dist/core/runtime/errors.js';
import { expected } from '../../support/failures.js';
import { CUT } from './machine.js';

const OWNERS = ['raid', 'mirror', 'integrity', 'cache', 'writecache', 'era', 'zoned', 'pool'];
const NAME = 'stray';

export class Strays {
  #isBusy = false;

  constructor(site, layout) {
    Object.assign(this, { site, layout, machine: site.machine });
  }

  /** Whether a command that was cut short has left its device. */
  get hasLeftover() {
    return this.#isBusy || this.machine.life.stack.mapper.named(NAME) !== undefined;
  }

  async write() {
    const { life, random } = this.machine;
    const aim = this.#aim();
    if (!aim) return;
    const { entry, sector } = random.pick(aim.ways);
    const opened = life.stack.mapper.openNumber(entry.number, this.machine.newPeer());
    const writing = opened.handle.write(sector * 512, random.bytes(512));
    await this.#requireRefusal(`a write to ${entry.kernelName}`, aim, 'EPERM', writing);
    if (!life.isOver) opened.close();
  }

  /** It would keep a snapshot's chunks there. */
  async table() {
    const { life } = this.machine;
    const { bystander } = this.layout;
    const aim = this.#aim();
    if (!aim || this.hasLeftover || !bystander.device()) return this.tidy();
    const { entry } = aim.ways[0];
    this.#isBusy = true;
    const making = life.stack.dm.create(NAME, `0 8 snapshot ${bystander.word} ${entry.number} N 8`);
    await this.#requireRefusal(`a table on ${entry.kernelName}`, aim, 'EBUSY', making);
    this.#isBusy = false;
  }

  /** A device that a stray has opened keeps its losses for the next opener. */
  async hearOfLosses() {
    const { mapper } = this.machine.life.stack;
    for (const { name } of mapper.devices().filter(({ losses }) => losses.isUnreported)) {
      if (this.layout.clients.some(({ node }) => node.names.includes(name))) continue;
      const opened = mapper.open(name, this.machine.newPeer());
      await assert.rejects(opened.handle.flush(), LostWrites);
      opened.close();
    }
  }

  async tidy() {
    const { life } = this.machine;
    if (this.#isBusy || !this.hasLeftover) return;
    this.#isBusy = true;
    await life.until(life.stack.dm.remove(NAME).catch(expected));
    this.#isBusy = false;
  }

  /** An owner that is there, and each device on which one of its sectors lies, from the top down. */
  #aim() {
    const { site, layout, machine } = this;
    const { mapper, monitor } = machine.life.stack;
    const volume = { label: 'data', lowers: [site.underVolume], device: () => mapper.named('data') };
    const owners = [...layout.nodes.filter(({ kind }) => OWNERS.includes(kind)), ...(site.volumeOn ? [volume] : [])];
    const owner = machine.random.pick(owners);
    if (!owner?.device() || machine.life.isStopping) return undefined;
    const ways = [];
    const add = (word, sector) => {
      const entry = mapper.registry.withName(word) ?? mapper.registry.entries().find((one) => one.source() === word);
      // A path that is refused leads to another disk, which has no owner.
      if (entry && !monitor.paths.withNumber(entry.number)?.isRefused) ways.push({ entry, sector });
    };
    let lower = machine.random.pick(owner.lowers);
    let sector = machine.random.below(8);
    for (; lower.kind === 'linear'; lower = lower.lowers[0]) {
      add(lower.word, sector);
      sector += lower.offset;
    }
    add(lower.word, sector);
    for (const { label } of machine.storage[lower.name]?.gateways ?? []) add(label, sector);
    return ways.length > 0 ? { owner, ways } : undefined;
  }

  /** Another fault may come first. */
  async #requireRefusal(what, { owner }, code, attempt) {
    const { life } = this.machine;
    const outcome = await life.until(attempt.catch((error) => error));
    if (outcome === CUT || life.isStopping) return;
    assert(outcome instanceof StackError, `${what} is let in under ${owner.label}`);
    this.machine.note(`refused: ${outcome.message}`);
    if (outcome.code !== code) return;
    const isNamed = new RegExp(`belongs to the \\S+ device ${owner.label}\\b`).test(outcome.message);
    assert(isNamed, `${what} is refused, but not in the name of ${owner.label}: ${outcome.message}`);
  }
}
