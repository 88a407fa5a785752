// One port of an NVMe/TCP subsystem, for what Linux's target cannot be made to do. It checks what a host sends.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import net from 'node:net';
import { crc32c } from '@node-rs/crc32';

export const NQN = 'nqn.2026-01.invalid.test:scripted';
export const FLUSH = 0;
export const WRITE = 1;
export const READ = 2;
export const WRITE_ZEROES = 8;
export const DEALLOCATE = 9;
export const ANA = { optimized: 1, 'non-optimized': 2, inaccessible: 3, 'persistent-loss': 4, change: 15 };
const ANA_STATUSES = { 3: 0x302, 4: 0x301, 15: 0x303 };
const EVENTS = { ana: 0x0c0302, namespace: 0x040002, health: 0x020101 };
const DISK_STATUSES = { ENOSPC: 0x081, EROFS: 0x020 };

/** Little-endian fields, as `{ offset: [bytes, value] }`; or text or bytes in place of the pair. */
function structure(length, fields) {
  const bytes = Buffer.alloc(length);
  for (const [at, field] of Object.entries(fields)) {
    if (Array.isArray(field)) bytes.writeUIntLE(field[1], Number(at), field[0]);
    else Buffer.from(field).copy(bytes, Number(at));
  }
  return bytes;
}

const digestOf = (bytes) => structure(4, { 0: [4, crc32c(bytes)] });
const ids = new WeakMap();
let disksSeen = 0;

/** Each disk has its own, for as long as it lives. */
export function uuidOf(disk) {
  if (!ids.has(disk)) ids.set(disk, createHash('md5').update(`${disksSeen++}`).digest());
  return ids.get(disk);
}

export function wwidOf(disk) {
  return `uuid.${uuidOf(disk)
    .toString('hex')
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')}`;
}

export function memoryDisk(size) {
  const disk = { size, bytes: Buffer.alloc(size), flush: async () => {} };
  disk.read = async (offset, into) => void disk.bytes.copy(into, 0, offset);
  disk.write = async (offset, data) => void data.copy(disk.bytes, offset);
  disk.writeZeroes = disk.discard = async (offset, length) => void disk.bytes.fill(0, offset, offset + length);
  return disk;
}

class Queue {
  #input = Buffer.alloc(0);
  #digests = 0;
  #writes = new Map();
  #events = [];
  #eventRequests = [];
  underWay = 0;

  constructor(port, channel) {
    Object.assign(this, { port, channel });
  }

  receive(bytes) {
    let input = Buffer.concat([this.#input, bytes]);
    try {
      for (
        let length;
        input.length >= 8 && input.length >= (length = input.readUInt32LE(4));
        input = input.subarray(length)
      )
        this.#onPdu(input.subarray(0, length));
    } catch (error) {
      this.port.onBreach(error);
    }
    this.#input = input;
  }

  raise(event) {
    this.#events.push(event);
    this.#reportEvents();
  }

  #reportEvents() {
    while (this.#events.length > 0 && this.#eventRequests.length > 0)
      this.#complete(this.#eventRequests.shift(), { result: this.#events.shift() });
  }

  #send(type, flags, fields, data) {
    const headerEnd = 24 + (this.#digests & 1 ? 4 : 0);
    const dataAt = data ? headerEnd + this.port.padding : 0;
    const trailer = data && this.#digests & 2 ? [digestOf(data)] : [];
    const length = data ? dataAt + data.length + 4 * trailer.length : headerEnd;
    const header = structure(24, {
      0: [1, type],
      1: [1, flags],
      2: [1, 24],
      3: [1, dataAt],
      4: [4, length],
      ...fields,
    });
    const body = data ? [Buffer.alloc(this.port.padding), data, ...trailer] : [];
    this.channel.send(
      this.port.garble(Buffer.concat([header, ...(this.#digests & 1 ? [digestOf(header)] : []), ...body])),
    );
  }

  #complete({ id }, { status = 0, result = 0, data }) {
    this.underWay--;
    for (let at = 0; data && at < data.length; at += this.port.maxData) {
      const part = data.subarray(at, at + this.port.maxData);
      const isLast = at + part.length === data.length;
      const flags = isLast ? 4 | (this.port.skipsResponses ? 8 : 0) : 0;
      this.#send(7, flags, { 8: [2, id], 12: [4, at], 16: [4, part.length] }, part);
    }
    if (!data || !this.port.skipsResponses) this.#send(5, 0, { 8: [6, result], 20: [2, id], 22: [2, status << 1] });
  }

  #onPdu(pdu) {
    const { port } = this;
    const [type, , headerLength, dataAt] = pdu;
    if (type === 0) {
      this.#digests = pdu[11];
      const terms = { 10: [1, port.alignment / 4 - 1], 11: [1, pdu[11]], 12: [4, port.maxData] };
      return this.channel.send(port.garble(structure(128, { 0: [1, 1], 2: [1, 128], 4: [4, 128], ...terms })));
    }
    const data = pdu.subarray(dataAt || pdu.length, pdu.length - (dataAt && this.#digests & 2 ? 4 : 0));
    if (this.#digests & 1)
      assert.deepEqual(pdu.subarray(headerLength, headerLength + 4), digestOf(pdu.subarray(0, headerLength)));
    if (dataAt && this.#digests & 2) assert.deepEqual(pdu.subarray(-4), digestOf(data));
    assert.equal(dataAt % port.alignment, 0);
    if (type === 6) return this.#onData(pdu, data);
    const id = pdu.readUInt16LE(10);
    const nsid = pdu.readUInt32LE(12);
    const length = pdu.readUInt32LE(40);
    const words = [0, 1, 2, 3].map((index) => pdu.readUInt32LE(48 + 4 * index));
    const command = { opcode: pdu[8], id, nsid, words, length, data: Buffer.from(data), isAdmin: !this.isForIo };
    assert(++this.underWay < (this.entries ?? 2), 'the queue has overflowed');
    assert(!this.isForIo || (data.length <= port.inCapsuleBytes && length <= 4096 << port.transferShift));
    if (!this.isForIo || !(command.opcode & 1) || data.length === length) return void this.#run(command);
    this.#writes.set(id, command);
    this.#askForData(command);
  }

  #askForData({ id, data, length }) {
    const asked = Math.min(length - data.length, this.port.burstBytes);
    if (this.port.asksForData(data.length))
      this.#send(9, 0, { 8: [2, id], 10: [2, id ^ 1], 12: [4, data.length], 16: [4, asked] });
  }

  #onData(pdu, data) {
    const command = this.#writes.get(pdu.readUInt16LE(8));
    assert.deepEqual([pdu.readUInt16LE(10), pdu.readUInt32LE(12)], [command.id ^ 1, command.data.length]);
    assert(data.length <= this.port.maxData);
    command.data = Buffer.concat([command.data, data]);
    if (command.data.length === command.length) {
      this.#writes.delete(command.id);
      this.#run(command);
    } else if (pdu[1] & 4) this.#askForData(command);
  }

  async #run(command) {
    const { port } = this;
    if (command.opcode === 0x7f && command.nsid === 1) {
      this.isForIo = command.words[0] >>> 16 > 0;
      this.entries = (command.words[1] & 0xffff) + 1;
      if (!this.isForIo)
        port.hosts.push(
          `${command.data.toString('latin1', 512, 768).replace(/\0.*/s, '')} ${command.data.toString('hex', 0, 16)}`,
        );
    }
    const scripted = await port.script(command);
    if (scripted === 'hang' || this.isClosed) return;
    if (scripted) return this.#complete(command, typeof scripted === 'number' ? { status: scripted } : scripted);
    if (!command.isAdmin) return this.#complete(command, await port.serve(command));
    if (command.opcode !== 0x0c) return this.#complete(command, port.administer(command));
    this.#eventRequests.push(command);
    this.#reportEvents();
  }
}

export class ScriptedNvmePort {
  blockSize = 512;
  ana = ANA.optimized;
  readOnly = false;
  /** Its limits and habits. */
  transferShift = 5;
  inCapsuleBytes = 4096;
  maxData = 16_384;
  burstBytes = 65_536;
  entries = 16;
  alignment = 4;
  padding = 0;
  skipsResponses = false;
  /** More fields of its Identify data, as for `structure`. */
  controllerFields = {};
  namespaceFields = {};
  descriptors = undefined;
  /** The entries of its discovery log. */
  records = [];
  /** May answer a command in place of the port: with a status, `{ result, data }`, or `'hang'`. */
  script = () => undefined;
  asksForData = () => true;
  garble = (bytes) => bytes;
  onBreach = (error) => assert.ifError(error);
  queues = new Set();
  /** The NQN and id of each host that has connected. */
  hosts = [];

  constructor(disk) {
    this.disk = disk;
  }

  /** `channel` has `send` and `close`. */
  accept(channel) {
    const queue = new Queue(this, channel);
    this.queues.add(queue);
    return queue;
  }

  onClosed(queue) {
    queue.isClosed = true;
    this.queues.delete(queue);
  }

  closeAll() {
    for (const queue of [...this.queues]) {
      this.onClosed(queue);
      queue.channel.close();
    }
  }

  async listen(t) {
    const server = net.createServer((socket) => {
      const queue = this.accept({ send: (bytes) => socket.write(bytes), close: () => socket.destroy() });
      socket.unref().setNoDelay();
      socket.on('data', (bytes) => queue.receive(bytes));
      socket.on('error', () => {}).on('close', () => this.onClosed(queue));
    });
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    t.teardown(() => void server.close());
    this.address = `nvme+tcp://127.0.0.1:${server.address().port}`;
    this.uri = `${this.address}/${NQN}/1`;
    return this;
  }

  raise(kind) {
    for (const queue of this.queues) if (!queue.isForIo) queue.raise(EVENTS[kind]);
  }

  setAna(state) {
    this.ana = ANA[state];
    this.raise('ana');
  }

  administer({ opcode, nsid, words, length }) {
    if (opcode === 0x7f) return { result: nsid === 4 ? { 0: this.entries - 1, 0x1c: 1 }[words[1]] : 1 };
    if (opcode === 2) return { data: structure(length, { 0: this.#log(words[0] & 0xff).subarray(words[2]) }) };
    if (opcode !== 6) return {};
    const fields = this.#identity(words[0], nsid);
    return fields ? { data: structure(4096, fields) } : { status: 2 };
  }

  async serve({ opcode, words, data }) {
    const { disk, blockSize } = this;
    const offset = (words[0] + 2 ** 32 * words[1]) * blockSize;
    const length = ((words[2] & 0xffff) + 1) * blockSize;
    if (ANA_STATUSES[this.ana]) return { status: ANA_STATUSES[this.ana] };
    if (this.readOnly && opcode !== READ && opcode !== FLUSH) return { status: DISK_STATUSES.EROFS };
    const into = opcode === READ ? Buffer.alloc(length) : undefined;
    const work = {
      [FLUSH]: () => disk.flush(),
      [READ]: () => disk.read(offset, into),
      [WRITE]: () => {
        assert.equal(data.length, length);
        return disk.write(offset, data);
      },
      [WRITE_ZEROES]: () => disk.writeZeroes(offset, length),
      [DEALLOCATE]: () => disk.discard(data.readUIntLE(8, 6) * blockSize, data.readUInt32LE(4) * blockSize),
    };
    try {
      await work[opcode]();
      return { data: into };
    } catch (error) {
      if (error instanceof assert.AssertionError) this.onBreach(error);
      return { status: DISK_STATUSES[error.code] ?? 6 };
    }
  }

  #log(page) {
    if (page === 0x0c)
      return structure(80, { 8: [2, 2], 16: [4, 2], 32: [1, ANA.inaccessible], 48: [4, 7], 64: [1, this.ana] });
    if (page !== 0x70) return structure(4, { 0: [4, 1] });
    const entries = this.records.map(({ kind = 2, transport = 3, requirement = 0, port, name, host }) =>
      structure(1024, {
        0: [1, transport],
        2: [1, kind],
        3: [1, requirement],
        32: `${port}`,
        256: name,
        512: host.padEnd(256),
      }),
    );
    return Buffer.concat([structure(1024, { 8: [4, entries.length] }), ...entries]);
  }

  #identity(kind, nsid) {
    const { disk, blockSize } = this;
    if (kind === 2) return { 0: [4, nsid < 1 ? 1 : 0] };
    if (kind === 3) return { 0: this.descriptors ?? Buffer.concat([Buffer.from([3, 16, 0, 0]), uuidOf(disk)]) };
    if (kind === 0) {
      const format = { 26: [1, 1], 134: [1, Math.log2(blockSize)] };
      return {
        0: [6, disk.size / blockSize],
        ...format,
        92: [4, 7],
        99: [1, Number(this.readOnly)],
        ...this.namespaceFields,
      };
    }
    if (kind !== 1) return undefined;
    const names = { 0: [2, 0x1b36], 4: 'S1'.padEnd(20), 24: 'Scripted array'.padEnd(40), 64: '1.0'.padEnd(8) };
    const ana = this.ana ? { 76: [1, 8], 342: [1, 3], 348: [4, 2] } : {};
    const limits = { 77: [1, this.transferShift], 1792: [4, (64 + this.inCapsuleBytes) / 16] };
    return { ...names, ...ana, ...limits, 92: [4, 0x900], 520: [2, 0x0c], 525: [1, 1], ...this.controllerFields };
  }
}
