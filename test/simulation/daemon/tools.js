// The offline tools, each a process with a gateway of its own. Nothing is damaged in a run, so they must find nothing.
import assert from 'node:assert/strict';
import { Handle } from '../../../dist/core/block/handle.js';
import { Layer } from '../../../dist/core/block/layer.js';
import { RetryingDevice } from '../../../dist/core/block/retrying-device.js';
import { asOnlyWriter } from '../../../dist/core/formats/ownership/only-writer.js';
import { BlockManager } from '../../../dist/core/formats/persistent-data/blocks/block-manager.js';
import { ThinCheck } from '../../../dist/core/formats/thin/check.js';
import { salvage } from '../../../dist/core/formats/thin/salvage.js';
import { checkVolume, defaultCodecs } from '../../../dist/core/volume/index.js';
import { isDamage, LeaseHeld } from '../../../dist/core/runtime/errors.js';
import { LoneDisk } from '../../../dist/core/transports/index.js';
import { expected } from '../../support/failures.js';
import { SimulatedGateway } from '../gateway.js';
import { Process } from './process.js';

/** What a `linear` device shows of its disk. */
class Part extends Layer {
  constructor(disk, node) {
    super(disk);
    this.node = node;
  }

  get size() {
    return this.node.sectors * 512;
  }

  forward(kind, offset, length, operation) {
    return operation(this.lower, this.node.offset * 512 + offset);
  }
}

/** Each resolves with the problems that it has found. */
async function repairVolume(device, environment) {
  return (await checkVolume(device, { environment, codecs: defaultCodecs(), repair: true })).problems;
}

async function repairPool(device, environment) {
  const blocks = () => new BlockManager(new RetryingDevice(device, environment.clock));
  const result = await new ThinCheck(blocks(), { depth: 'everything' }).run();
  const problems = [...result.problems];
  if (result.fatal === 0 && result.leaks > 0) await result.repairLeaks();
  await salvage(blocks(), {}, (loss) => problems.push(loss));
  return problems;
}

export class Tools {
  constructor(site, layout) {
    Object.assign(this, { site, layout, machine: site.machine });
  }

  /** Those for which the run has something to work on. */
  get all() {
    const { site, layout, machine } = this;
    const pools = layout.pools.flatMap(({ metadata }) => {
      const storage = machine.storage[metadata.lowers[0].name];
      return storage ? [{ name: 'thin_repair', storage, part: metadata, run: repairPool }] : [];
    });
    const volume = { name: 'vdo check', storage: site.volumeStorage, run: repairVolume };
    return site.volumeOn ? [volume, ...pools] : pools;
  }

  /** The daemon is alive, and in touch with its disks. */
  async runAgainstHolder(tool) {
    const outcome = await this.#run(tool, new SimulatedGateway(this.machine, tool.storage.disk, 'tool'));
    assert(outcome instanceof LeaseHeld, `${tool.name} and the daemon are two writers: ${outcome}`);
  }

  /** No daemon runs. One of the tool's requests meets a fault. */
  async runOffline(tool) {
    const { machine } = this;
    const { random, clock } = machine;
    const { disk } = tool.storage;
    const gateway = new SimulatedGateway(machine, disk, 'tool');
    const outage = async () => {
      await gateway.kill();
      if (random.chance(0.3)) this.site.loseCache(tool.storage);
      await clock.sleep(random.pick([50, 3000, 60_000]));
      gateway.revive();
    };
    const failReads = async () => {
      disk.faults.read = 1;
      await clock.sleep(random.pick([5, 500, 5000]));
      disk.faults.read = 0;
    };
    const garble = async () => (gateway.garblesNextRead = true);
    const fault = random.pick([outage, failReads, garble, garble]);
    // Most requests only watch a lease run out, so most runs begin to count after that.
    let requestsLeft = random.chance(0.2) ? random.below(40) : -1;
    gateway.requests = {
      push: () => {
        if (requestsLeft-- !== 0) return;
        machine.note(fault.name);
        machine.spawn(fault());
      },
    };
    const outcome = await this.#run(tool, gateway, () => (requestsLeft = random.below(random.pick([8, 30]))));
    disk.faults.read = 0;
    await gateway.kill();
    if (outcome instanceof Error) assert(!isDamage(outcome), `${tool.name} finds damage: ${outcome.message}`);
    else assert(outcome.length === 0, `${tool.name} finds damage: ${outcome}`);
  }

  /** Resolves with its findings, or with why it failed. */
  async #run({ name, part, run }, gateway, onLeased = () => {}) {
    const { machine } = this;
    const tool = new Process(machine);
    const work = async () => {
      const disk = await LoneDisk.open(tool.endpointOf(gateway), tool.environment);
      const device = new Handle(part ? new Part(disk, part) : disk);
      const working = asOnlyWriter(device, tool.environment, (leased) => {
        onLeased();
        return run(leased, tool.environment);
      });
      return working.finally(() => disk.close());
    };
    machine.note(name);
    const outcome = await work().catch(expected);
    machine.note(`${name} has ended: ${outcome}`);
    tool.end();
    return outcome;
  }
}
