// Two disks in the volume: tables stand on one, and a client writes the other, while an operator takes snapshots.
import assert from 'node:assert/strict';
import { expected } from '../../support/failures.js';
import { Node } from './layout.js';
import { CUT } from './machine.js';
import { VOLUME } from './risks.js';

const BASE_NAMES = ['base', 'renamed'];
const BASE_SECTORS = 2 ** 17;
const PLAIN_SECTORS = 512;

export class NamedDisks {
  #snapshots = 0;
  #isBusy = false;

  constructor(machine, layout) {
    Object.assign(this, { machine, layout });
  }

  /** Call before the layout is built. */
  async create() {
    const { machine, layout } = this;
    await this.#ask({ ask: 'create', name: BASE_NAMES[0], bytes: BASE_SECTORS * 512 });
    await this.#ask({ ask: 'create', name: 'plain', bytes: PLAIN_SECTORS * 512 });
    const baseName = () => this.#baseName;
    const base = {
      name: 'disk',
      sectors: BASE_SECTORS,
      free: 0,
      disks: [VOLUME],
      get word() {
        return `/dev/mapper/data:${baseName()}`;
      },
    };
    layout.bases.push(base, base);
    this.nodeOf = (name) => new Node(machine, `data:${name}`, PLAIN_SECTORS, [base]);
    this.client = await layout.use(this.nodeOf('plain'));
  }

  /** The snapshot must hold what the client could have read at that moment, and so must a clone that outlives it. */
  snapshot() {
    const { client, layout, machine } = this;
    return this.#alone(async (life) => {
      if (client.isBusy) return;
      const name = `s${++this.#snapshots}`;
      const contents = client.contents.frozen();
      client.partner = { isBusy: true };
      const names = [`plain@${name}`, `${this.#baseName}@${name}`];
      const isTaken = await this.#ask({ ask: 'snapshot', names }).finally(() => (client.partner = undefined));
      if (!isTaken || !(await this.#ask({ ask: 'clone', name: names[0], newName: name }))) return;
      await this.#ask({ ask: 'destroy', name: machine.random.pick(names) });
      const reader = layout.clientOf(this.nodeOf(name), contents);
      if (life !== machine.life || !reader.connect()) return;
      await life.until(reader.read(0, PLAIN_SECTORS).catch(expected));
      if (!life.isOver) reader.disconnect();
      await this.#ask({ ask: 'destroy', name });
    });
  }

  rename() {
    const name = this.#baseName;
    return this.#alone(() => this.#ask({ ask: 'rename', name, newName: BASE_NAMES.find((other) => other !== name) }));
  }

  /** Tables stand on it, even while they are not back. */
  destroyBase() {
    const isUsed = this.layout.nodes.some(({ lowers }) => lowers.some(({ name }) => name === 'disk'));
    return this.#alone(async () => {
      assert(!isUsed || !(await this.#ask({ ask: 'destroy', name: this.#baseName })), 'a disk in use was destroyed');
    });
  }

  get #baseName() {
    return BASE_NAMES.find((name) => this.machine.life?.stack.mapper.named(`data/${name}`)) ?? BASE_NAMES[0];
  }

  async #alone(work) {
    if (this.#isBusy) return;
    this.#isBusy = true;
    await work(this.machine.life).finally(() => (this.#isBusy = false));
  }

  /** Resolves with whether it has surely succeeded. */
  async #ask(request) {
    const { life } = this.machine;
    if (!life || life.isStopping || life.isOver) return false;
    const answer = await life.until(life.stack.namedDisks.answer(JSON.stringify({ volume: 'data', ...request })));
    this.machine.note(`disk ${request.ask}: ${answer === CUT ? 'cut short' : (answer.message ?? 'done')}`);
    return answer !== CUT && !answer.code;
  }
}
