import { Realigned } from '../../dist/core/block/realigned.js';
import { deferred } from '../../dist/core/runtime/async.js';
import { DoubtfulWrite, TryAgain, StackError } from '../../dist/core/runtime/errors.js';
import { NO_IDENTITY } from '../../dist/core/protocols/initiator/connection.js';

/**
 * A server in front of a disk. It can be killed, or frozen with requests in hand that it carries out when it wakes.
 * Like an array, it can also restart in good order, put requests off, send notices, and drop a connection that is at work.
 */
export class SimulatedGateway {
  state = 'up';
  identity = NO_IDENTITY;
  portAccess = undefined;
  latencyMs = 0;
  /** For connections made from now on. */
  readOnly = false;
  sectorSize = undefined;
  /** Told of a write that its connection has to merge into a large sector. */
  onPartialWrite = () => {};
  /** The next read has a wrong byte in each sector, which the disk does not hold. */
  garblesNextRead = false;
  /** The next flush loses the disk's cache, and is the only one to say so. Reads may still show what it held. */
  failsNextFlush = false;
  /** Every request that reached it, as `[time, kind, length]`. */
  requests = [];
  #connections = new Set();
  #notReadyUntil = 0;
  #reads = 0;
  #awake = deferred();

  constructor(world, disk, label) {
    Object.assign(this, { world, disk, label, protocol: 'nbd', lun: 0 });
  }

  /** Requests that are already at the disk finish first. */
  async kill() {
    this.state = 'dead';
    this.#awake.resolve();
    await this.hangUp();
  }

  async hangUp() {
    await Promise.all([...this.#connections].map((connection) => connection.hangUp()));
  }

  /** It tells its clients, finishes what it has begun, and is back after a while. */
  async restart(milliseconds) {
    if (this.state !== 'up') return;
    this.state = 'restarting';
    for (const connection of [...this.#connections])
      connection.abandon('shutting down', { isRestart: true, waitMs: 0 });
    await this.world.clock.sleep(milliseconds);
    if (this.state === 'restarting') this.revive();
  }

  /** As in an ALUA transition. */
  putOff(milliseconds) {
    this.#notReadyUntil = this.world.clock.now() + milliseconds;
  }

  notify(notice) {
    if (this.state === 'up') for (const connection of [...this.#connections]) connection.notify(notice);
  }

  /** Its clients see the end at once, and it carries out their requests all the same. */
  dropConnections() {
    for (const connection of [...this.#connections]) connection.abandon('connection dropped');
  }

  freeze() {
    if (this.state !== 'up') return;
    this.state = 'frozen';
    this.#awake = deferred();
  }

  revive() {
    this.state = 'up';
    this.#awake.resolve();
  }

  async connect({ clock, timeoutMs, onLost, onNotice }) {
    if (this.state === 'frozen') await Promise.race([clock.sleep(timeoutMs()), this.#awake.promise]);
    await clock.sleep(0.1);
    if (this.state !== 'up')
      throw new StackError(this.state === 'frozen' ? 'ETIMEDOUT' : 'ECONNREFUSED', `${this.label} is ${this.state}`);
    const { disk, readOnly, sectorSize } = this;
    const pending = new Set();
    const atDisk = new Set();
    const silent = deferred();
    let lost = false;
    let ended = false;
    const lose = (reason, mayLand, departure) => {
      for (const { kind, reject } of pending)
        reject(
          mayLand && kind === 'write' ? new DoubtfulWrite(reason, silent.promise) : new StackError('ENOTCONN', reason),
        );
      const isNews = !lost;
      lost = true;
      if (isNews) onLost(reason, silent.promise, departure);
      if (pending.size === 0) silent.resolve();
    };
    const send = (kind, length, perform, deliver = () => {}) =>
      new Promise((resolve, reject) => {
        if (lost) return reject(new StackError('ENOTCONN', 'lost'));
        if (readOnly && kind === 'write') return reject(new StackError('EPERM', 'read-only'));
        const request = { kind, reject, sentAt: clock.now() };
        const timer = clock.after(timeoutMs(), () => lose('timed out', true));
        pending.add(request);
        this.requests.push([clock.now(), kind, length]);
        const serve = async () => {
          await clock.sleep(this.latencyMs + this.world.random.next() * 0.2);
          while (this.state === 'frozen')
            await this.#awake.promise.then(() => clock.sleep(this.world.random.next() * 5));
          if (ended) throw new StackError('ENOTCONN', 'killed');
          if (clock.now() < this.#notReadyUntil) throw new TryAgain('not ready', 60_000);
          const work = perform();
          atDisk.add(work);
          const result = await work.finally(() => atDisk.delete(work));
          if (ended) throw new StackError('ENOTCONN', 'killed');
          if (!lost) deliver(result);
          return result;
        };
        const finish = () => {
          timer.cancel();
          pending.delete(request);
          return lost && pending.size === 0 && silent.resolve();
        };
        serve()
          .then(resolve, (error) => ended || reject(error))
          .finally(() => ended || finish());
        silent.promise.then(timer.cancel);
      });
    const read = async (offset, length) => {
      const bytes = Buffer.alloc(length);
      await disk.read(offset, bytes);
      if (this.garblesNextRead) for (let at = 100; at < length; at += 512) bytes[at] ^= 0x10;
      this.garblesNextRead = false;
      return bytes;
    };
    const flush = async () => {
      if (!this.failsNextFlush || lost) return disk.flush();
      this.failsNextFlush = false;
      if (disk.unflushedWrites % 2 === 1) disk.failWriteBack();
      else disk.losePower();
      throw new StackError('EIO', 'the cache could not be written');
    };
    const connection = {
      size: disk.size,
      readOnly,
      sectorSize,
      identity: this.identity,
      portAccess: this.portAccess,
      get waitingSince() {
        return pending.values().next().value?.sentAt;
      },
      read: (offset, into, pipe) => {
        // As a real one, it does not always take the pipe.
        const target = pipe?.buffer === into && ++this.#reads % 3 > 0 ? pipe.open() : into;
        return send(
          'read',
          into.length,
          () => read(offset, into.length),
          (bytes) => bytes.copy(target),
        );
      },
      write: (offset, data) =>
        ((copy) => send('write', copy.length, () => disk.write(offset, copy)))(Buffer.from(data)),
      writeZeroes: (offset, length, mayUnmap) =>
        send('write', length, () => disk.writeZeroes(offset, length, mayUnmap)),
      discard: (offset, length) => send('write', length, () => disk.discard(offset, length)),
      flush: () => send('flush', 0, flush),
      extents: (offset, length) => disk.extents(offset, length),
      ping: () => send('ping', 0, async () => this.pingAnswer ?? 'ready'),
      abandon: (reason, departure) => lose(reason, true, departure),
      notify: (notice) => lost || onNotice?.(notice, 'a notice'),
      close: async () => {
        lost = true;
        if (pending.size === 0) this.#connections.delete(connection);
      },
      hangUp: async () => {
        ended = true;
        this.#connections.delete(connection);
        await Promise.allSettled(atDisk);
        lose('connection reset', false);
        silent.resolve();
      },
    };
    if (sectorSize) {
      const realigned = new Realigned({ ...connection }, sectorSize);
      for (const name of ['read', 'write', 'writeZeroes', 'discard'])
        connection[name] = realigned[name].bind(realigned);
      connection.write = (offset, data) => {
        if (offset % sectorSize !== 0 || data.length % sectorSize !== 0) this.onPartialWrite(data.length);
        return realigned.write(offset, data);
      };
    }
    this.#connections.add(connection);
    return connection;
  }
}
