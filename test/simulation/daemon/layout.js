// Draws a random stack, and builds it.
import { formatImage } from '../../support/targets.js';
import { CUT } from './machine.js';
import { Client } from './client.js';

const LEAF_SECTORS = 512;
/** Nothing is built on these. */
const LEAVES = ['snapshot', 'snapshot', 'raid', 'raid', 'mirror', 'integrity', 'cache', 'writecache', 'era', 'zoned'];
const KEY = '0123456789abcdef'.repeat(4) + 'fedcba9876543210'.repeat(4);

/** A device that the operator has made. After a command that was cut short, a field may have several values. */
export class Node {
  suspended = [false];
  /** Commands on it run one at a time. */
  isBusy = false;

  constructor(machine, label, sectors, lowers, table) {
    Object.assign(this, { machine, label, sectors, lowers, table, names: [label] });
    this.disks = [...new Set(lowers.flatMap(({ disks }) => disks))];
  }

  device() {
    const mapper = this.machine.life?.stack.mapper;
    return this.names.map((name) => mapper?.named(name)).find((device) => device?.live);
  }

  get word() {
    return `/dev/mapper/${this.device()?.name ?? this.names[0]}`;
  }

  /** Resolves with whether it is there now. A first try may have left half of it. */
  async create() {
    const { life } = this.machine;
    const { dm, mapper } = life.stack;
    const [name] = this.names;
    const making = (async () => {
      if (mapper.named(name)) await dm.remove(name);
      await dm.create(name, `0 ${this.sectors} ${this.table()}`, { uuid: this.uuid });
    })();
    return (await life.until(making)) !== CUT;
  }
}

export class Layout {
  nodes = [];
  clients = [];
  /** Snapshots that the operator takes during the run. */
  plans = [];
  pools = [];
  /** The clients of plain ranges, whose work another host may go on with. */
  shared = [];

  constructor({ machine, risks, bases }) {
    Object.assign(this, { machine, risks, bases: [...bases] });
  }

  /** `route` names one path of lun1 in a table. */
  async build(route) {
    const { random } = this.machine;
    for (let count = 2 + random.below(3); count > 0; count--) {
      const kind = random.pick(['linear', 'striped', 'crypt', 'thin', 'thin', 'thin', ...LEAVES]);
      const isBase = count > 1 && !LEAVES.includes(kind) && random.chance(0.4);
      const node = await this[kind](isBase ? 8192 : LEAF_SECTORS);
      if (isBase) this.bases.push(Object.assign(node, { free: 0 }));
      else await this.use(node);
    }
    this.mover = await this.linear(16);
    this.bystander = await this.linear(8);
    for (const name of ['lun1', 'data']) {
      const base = this.bases.find((other) => other.name === name);
      if (base) this.shared.push(await this.use(await this.linear(128, base)));
    }
    if (random.chance(0.6)) await this.addRoute(this.shared[0], route);
  }

  /** The same sectors once more, beside the map. */
  async addRoute(client, word) {
    const { sectors, lowers, offset } = client.node;
    const node = await this.add('route', sectors, lowers, () => `linear ${word} ${offset}`);
    client.partner = this.clientOf(node, client.contents);
    client.partner.partner = client;
    this.clients.push(client.partner);
  }

  clientOf(node, contents) {
    return new Client(this.machine, this.risks, node, contents);
  }

  async use(node) {
    await this.zero(node, node.sectors);
    const client = this.clientOf(node);
    this.clients.push(client);
    return client;
  }

  async zero(node, sectors) {
    await node.device().writeZeroes(0, sectors * 512, true);
    await node.device().flush();
  }

  async add(kind, sectors, lowers, table, { isLater = false } = {}) {
    const node = new Node(this.machine, `${kind}${this.nodes.length + this.plans.length}`, sectors, lowers, table);
    node.kind = kind;
    node.uuid = this.machine.random.chance(0.3) ? `U-${node.label}` : '';
    if (isLater) return node;
    this.nodes.push(node);
    await node.create();
    return node;
  }

  async linear(sectors, wanted = undefined) {
    const base = wanted ?? this.machine.random.pick(this.bases.filter((one) => one.free + sectors <= one.sectors));
    const offset = (base.free += sectors) - sectors;
    const node = await this.add('linear', sectors, [base], (shift = 0) => `linear ${base.word} ${offset + shift}`);
    return Object.assign(node, { offset });
  }

  async striped(sectors) {
    const halves = [await this.linear(sectors / 2), await this.linear(sectors / 2)];
    return this.add('striped', sectors, halves, () => `striped 2 8 ${halves.map(({ word }) => `${word} 0`).join(' ')}`);
  }

  async crypt(sectors) {
    const lower = await this.linear(sectors);
    const ivOffset = this.machine.random.below(2 ** 30);
    const node = await this.add(
      'crypt',
      sectors,
      [lower],
      () => `crypt aes-xts-plain64 ${KEY} ${ivOffset} ${lower.word} 0`,
    );
    return Object.assign(node, { needsKey: true });
  }

  /** Its start is zeroed. */
  async blank(sectors) {
    const node = await this.linear(sectors);
    await this.zero(node, 16);
    return node;
  }

  async raid(sectors) {
    const [type, count, data] = this.machine.random.pick([
      ['raid1', 2, 1],
      ['raid10', 4, 2],
    ]);
    const lowers = [];
    for (let i = 0; i < count; i++) lowers.push(await this.blank(16), await this.linear(sectors / data));
    const words = () => lowers.map(({ word }) => word).join(' ');
    return this.add('raid', sectors, lowers, () => `raid ${type} 3 8 region_size 64 ${count} ${words()}`);
  }

  async mirror(sectors) {
    const log = await this.blank(16);
    const legs = [await this.linear(sectors), await this.linear(sectors)];
    const words = () => legs.map(({ word }) => `${word} 0`).join(' ');
    return this.add(
      'mirror',
      sectors,
      [log, ...legs],
      () => `mirror disk 2 ${log.word} 64 2 ${words()} 1 handle_errors`,
    );
  }

  async integrity(sectors) {
    const data = await this.linear(sectors);
    const tags = await this.blank(1024);
    const mode = this.machine.random.pick(['J', 'B']);
    const options = () => `internal_hash:crc32c recalculate journal_sectors:400 meta_device:${tags.word}`;
    const dust = await this.add('dust', sectors, [data], () => `dust ${data.word} 0 512`);
    return this.add('integrity', sectors, [dust, tags], () => `integrity ${dust.word} 0 - ${mode} 4 ${options()}`);
  }

  async cache(sectors) {
    const lowers = [await this.blank(512), await this.linear(256), await this.linear(sectors)];
    const mode = this.machine.random.pick(['writeback', 'writethrough']);
    return this.add(
      'cache',
      sectors,
      lowers,
      () => `cache ${lowers.map(({ word }) => word).join(' ')} 64 1 ${mode} smq 0`,
    );
  }

  async writecache(sectors) {
    const origin = await this.linear(sectors);
    const fast = await this.blank(256);
    return this.add('writecache', sectors, [origin, fast], () => `writecache s ${origin.word} ${fast.word} 4096 0`);
  }

  async era(sectors) {
    const metadata = await this.blank(512);
    const origin = await this.linear(sectors);
    return this.add('era', sectors, [metadata, origin], () => `era ${metadata.word} ${origin.word} 64`);
  }

  /** Two zones hold metadata, and one is kept for reclaim. */
  async zoned(sectors) {
    const disk = await this.linear(sectors + 3 * 128 + 16);
    await formatImage(disk.device(), 4);
    return this.add('zoned', sectors, [disk], () => `zoned ${disk.word}`);
  }

  async thin(sectors) {
    const metadata = await this.linear(1024);
    const data = await this.linear(sectors + 4 * LEAF_SECTORS);
    await this.zero(metadata, 8);
    const pool = await this.add(
      'pool',
      data.sectors,
      [metadata, data],
      () => `thin-pool ${metadata.word} ${data.word} 128 0`,
    );
    this.pools.push({ pool, metadata, data });
    const thins = [];
    for (const [id, size] of [LEAF_SECTORS, sectors].entries()) {
      await this.machine.life.stack.dm.message(pool.label, `create_thin ${id}`);
      thins.push(await this.add('thin', size, [data, pool], () => `thin ${pool.word} ${id}`));
    }
    await this.use(thins[0]);
    return thins[1];
  }

  /** The origin starts as a plain device, as under LVM. */
  async snapshot(sectors) {
    const real = await this.linear(sectors);
    const store = await this.linear(3 * sectors);
    await this.zero(store, 8);
    const origin = await this.add('origin', sectors, [real], () => `linear ${real.word} 0`);
    const table = () => `snapshot ${real.word} ${store.word} P 8`;
    const snapshot = await this.add('snapshot', sectors, [real, store], table, { isLater: true });
    this.plans.push({
      origin,
      real,
      snapshot,
      step: 0,
      steps: this.machine.random.pick([4, 8]),
      handsOver: this.machine.random.chance(0.5),
      store,
    });
    return origin;
  }
}
