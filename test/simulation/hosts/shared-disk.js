// A disk that two hosts reach, with SCSI's reservations or with RBD's lock.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { LAST_SECTOR } from '../../../dist/core/formats/ownership/lease-record.js';
import { NO_IDENTITY } from '../../../dist/core/protocols/initiator/connection.js';
import { Action } from '../../../dist/core/protocols/initiator/fencing.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { SimulatedGateway } from '../gateway.js';

const conflict = () => new StackError('EPERM', 'another host has reserved the disk');

/** A session is `{ host, atDisk }`. */
class SharedDisk {
  /** The session that holds it. */
  holder = undefined;
  /** The host that took it last. No other may ever write. */
  lastTaker = undefined;

  /** Counts the changes of host. */
  #tenure = 0;
  /** For each write, by place and content, the tenure in which it was first sent. */
  #firstSent = new Map();

  constructor(disk) {
    this.disk = disk;
  }

  give(session) {
    if (this.lastTaker !== session.host) this.#tenure++;
    this.holder = session;
    this.lastTaker = session.host;
  }

  #isFromEarlierTenure({ host }, offset, data) {
    if (!data.some(Boolean)) return false;
    const key = `${host.number} ${offset} ${createHash('md5').update(data).digest('hex')}`;
    if (!this.#firstSent.has(key)) this.#firstSent.set(key, this.#tenure);
    return this.#firstSent.get(key) < this.#tenure;
  }

  seenBy(session) {
    const { disk } = this;
    const guarded =
      (name) =>
      async (...args) => {
        const isOld = name === 'write' && this.#isFromEarlierTenure(session, ...args);
        this.admit(session, name);
        if (isOld || (name !== 'flush' && session.host !== this.lastTaker))
          session.host.spawn(
            Promise.reject(new assert.AssertionError({ message: 'a write of the old holder landed' })),
          );
        const work = disk[name](...args);
        session.atDisk.add(work);
        return work.finally(() => session.atDisk.delete(work));
      };
    const changes = ['write', 'writeZeroes', 'discard', 'flush'].map((name) => [name, guarded(name)]);
    const reads = ['read', 'extents'].map((name) => [name, (...args) => disk[name](...args)]);
    return { size: disk.size, ...Object.fromEntries([...changes, ...reads]) };
  }
}

/** Write Exclusive, registrants only. */
export class ReservedDisk extends SharedDisk {
  protocol = 'iscsi';
  #keys = new Map();
  #generation = 0;
  /** The hosts that have been preempted, and have not tried for the disk since. */
  #fenced = new Set();

  /** Such a host could write again, if its lease did not stop it too. */
  get hasFencedKey() {
    return [...this.#keys.keys()].some(({ host }) => this.#fenced.has(host));
  }

  admit(session) {
    if (this.holder && !this.#keys.has(session)) throw conflict();
  }

  equip(connection, session, exchange) {
    const held = () => this.holder && { key: this.#keys.get(this.holder), scope: 0, type: 5 };
    connection.reservations = {
      keys: () => exchange(() => ({ generation: this.#generation, keys: [...this.#keys.values()] })),
      reservation: () => exchange(() => ({ generation: this.#generation, held: held() })),
      query: () => exchange(() => Promise.reject(new StackError('EINVAL', 'it has no such answer'))),
      send: (request) => exchange(() => this.#carryOut(session, request)),
    };
  }

  async #carryOut(session, { action, key = 0n, otherKey = 0n }) {
    const keys = this.#keys;
    if ([Action.RESERVE, Action.PREEMPT_AND_ABORT].includes(action)) this.#fenced.delete(session.host);
    if (action !== Action.REGISTER_ANYWAY && (keys.get(session) ?? 0n) !== key) throw conflict();
    if (action === Action.RESERVE) {
      if ((this.holder ?? session) !== session) throw conflict();
      return this.give(session);
    }
    if (action === Action.RELEASE || otherKey === 0n) this.holder = this.holder === session ? undefined : this.holder;
    if (action === Action.RELEASE) return;
    this.#generation++;
    if (action !== Action.PREEMPT_AND_ABORT)
      return void (otherKey ? keys.set(session, otherKey) : keys.delete(session));
    const preempted = [...keys.keys()].filter((other) => keys.get(other) === otherKey);
    if (preempted.length === 0) throw conflict();
    if (preempted.includes(this.holder)) this.give(session);
    for (const other of preempted) if (other !== session) keys.delete(other);
    for (const { host } of preempted) if (host !== session.host) this.#fenced.add(host);
    await Promise.allSettled(preempted.flatMap(({ atDisk }) => [...atDisk]));
  }
}

/** As librbd, a client that is not on the blocklist may write whenever nobody has the lock. */
export class LockedDisk extends SharedDisk {
  protocol = 'rbd';
  #sessions = 0;
  #keptFor = undefined;

  admit(session, request) {
    if (session.isBlocklisted) session.abandon();
    if (session.isBlocklisted) throw new StackError('ENOTCONN', 'blocklisted');
    if (request === 'flush') return;
    if ((this.holder ?? session) !== session || (session.rules.writesNeedLock && !session.hasTaken)) throw conflict();
  }

  equip(connection, session, exchange) {
    const call = (step) => () =>
      exchange(() => {
        this.admit(session, 'flush');
        return step();
      });
    const release = () => void (this.holder = this.holder === session ? undefined : this.holder);
    session.name = `client-${++this.#sessions}`;
    session.abandon = () => connection.abandon('blocklisted');
    connection.lock = {
      name: session.name,
      holder: call(() => this.holder?.name),
      take: call(() => {
        if ((this.holder ?? session) !== session) throw new StackError('EROFS', 'it is locked');
        this.give(session);
        session.hasTaken = true;
      }),
      evict: (name) =>
        call(async () => {
          const { holder } = this;
          if (holder?.name !== name) throw new StackError('EBUSY', 'another has it');
          holder.isBlocklisted = true;
          await Promise.allSettled(holder.atDisk);
          if (this.holder === holder) this.holder = undefined;
        })(),
      release: call(() => {
        session.hasTaken = false;
        return release();
      }),
      keptFor: call(() => this.#keptFor),
      keepFor: (name) => call(() => void (this.#keptFor = name))(),
    };
    const { close } = connection;
    connection.close = () => {
      session.isBlocklisted || release();
      return close();
    };
  }
}

/** Takes any host's writes, as an NBD server does. Only the volume's lease keeps the hosts apart. */
export class UnfencedDisk {
  protocol = 'nbd';
  /** The host that wrote last, not counting leases. */
  lastTaker = undefined;
  /** The epochs of the leases, in the order in which they were claimed, and each host's latest. */
  #epochs = [];
  #latest = new Map();
  #writer = -1;

  constructor(disk) {
    this.disk = disk;
  }

  equip() {}

  seenBy({ host }) {
    const { disk } = this;
    const watched =
      (name) =>
      (offset, ...rest) => {
        if (offset === LAST_SECTOR.offset) this.#noteLease(host, LAST_SECTOR.decode(rest[0]));
        else this.#noteChange(host);
        return disk[name](offset, ...rest);
      };
    const changes = ['write', 'writeZeroes', 'discard'].map((name) => [name, watched(name)]);
    const others = ['read', 'extents', 'flush'].map((name) => [name, (...args) => disk[name](...args)]);
    return { size: disk.size, ...Object.fromEntries([...changes, ...others]) };
  }

  #noteLease(host, record) {
    if (record && !this.#epochs.includes(record.epoch)) this.#latest.set(host, this.#epochs.push(record.epoch));
  }

  #noteChange(host) {
    const rank = this.#latest.get(host) ?? -Infinity;
    if (rank < this.#writer)
      return host.spawn(Promise.reject(new assert.AssertionError({ message: 'a write of the old holder landed' })));
    this.#writer = rank;
    this.lastTaker = host;
  }
}

/** One host's way to a shared disk. While the host is frozen, it hears no answer. */
export class Port extends SimulatedGateway {
  constructor(host, shared, label) {
    super(host, shared.disk, label);
    Object.assign(this, { host, shared, protocol: shared.protocol, rules: { writesNeedLock: false } });
    this.identity = { ...NO_IDENTITY, wwid: 'lun0' };
    this.requests = { push() {} };
  }

  async connect(options) {
    const { host, shared, rules } = this;
    const session = { host, rules, atDisk: new Set() };
    this.disk = shared.seenBy(session);
    const connection = await super.connect(options);
    const { life } = host;
    const heard = async (answer) => {
      await Promise.allSettled([answer]);
      await host.awake();
      return life?.isOver ? new Promise(() => {}) : answer;
    };
    const { ping } = connection;
    shared.equip(connection, session, (step) => heard(ping().then(step)));
    for (const name of ['read', 'write', 'writeZeroes', 'discard', 'flush', 'ping']) {
      const send = connection[name];
      connection[name] = (...args) => heard(send(...args));
    }
    return connection;
  }
}
