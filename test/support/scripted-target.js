// Just enough of an iSCSI target for what tgt lacks: ALUA, odd answers and events, and commands that never end.
import net from 'node:net';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const NO_TAG = hex('ffffffff');
export const OPTIMIZED = 0;
export const NON_OPTIMIZED = 1;
export const STANDBY = 2;
export const UNAVAILABLE = 3;
export const TRANSITIONING = 15;
export const READ = 0x88;
export const WRITE = 0x8a;
export const SYNCHRONIZE = 0x35;
export const SET_GROUPS = 0xa4;
export const TEST_UNIT_READY = 0x00;

/** With its length in front. `format` is 0x70 or 0x72, and one more for a deferred error. */
export function senseData([key, code, qualifier, format = 0x70]) {
  if (format >= 0x72) return Buffer.from([0, 8, format, key, code, qualifier, 0, 0, 0, 0]);
  return Buffer.from([0, 14, format, 0, key, ...Array(9).fill(0), code, qualifier]);
}

class Connection {
  #input = Buffer.alloc(0);

  constructor(array, socket, port) {
    Object.assign(this, { array, socket, port, sequence: 0 });
    socket.on('error', () => {}).on('close', () => array.connections.delete(this));
    socket.setNoDelay().on('data', (bytes) => this.#receive(bytes));
    array.connections.add(this);
  }

  send(first, tag, data = Buffer.alloc(0), tail = []) {
    const header = Buffer.alloc(48);
    header.set(first);
    header.writeUIntBE(data.length, 5, 3);
    header.set(tag, 16);
    header.writeUInt32BE(this.sequence, 28);
    header.writeUInt32BE(this.sequence + 64, 32);
    header.set(tail, 36);
    this.socket.write(Buffer.concat([header, data, Buffer.alloc(-data.length & 3)]));
  }

  /** An asynchronous message. */
  event(code, { sense, waitSeconds = 0 } = {}) {
    this.send([0x32, 0x80], NO_TAG, sense && senseData(sense), [code, 0, 0, 0, 0, waitSeconds]);
  }

  #receive(bytes) {
    let input = Buffer.concat([this.#input, bytes]);
    for (let end; input.length >= 48 && input.length >= (end = 48 + ((input.readUIntBE(5, 3) + 3) & ~3));) {
      this.#handle(input.subarray(0, 48), input.subarray(48, 48 + input.readUIntBE(5, 3)));
      input = input.subarray(end);
    }
    this.#input = input;
  }

  async #handle(request, data) {
    const { array } = this;
    const opcode = request[0] & 0x3f;
    const tag = request.subarray(16, 20);
    this.sequence = request.readUInt32BE(24);
    if (opcode === 0 && array.rejectsPings) this.send([0x3f, 0x80, 6], NO_TAG, request);
    else if (opcode === 0) this.send([0x20, 0x80], tag);
    if (opcode === 2) array.aborts.push(() => this.send([0x22, 0x80], tag));
    if (opcode === 3) this.#logIn(request, data);
    if (opcode === 4) this.send([0x24, 0x80], tag, Buffer.from('TargetName=iqn.2026-01.test:alua\0'));
    if (opcode === 6) array.logouts++;
    if (opcode !== 1) return;
    const command = { cdb: request.subarray(32), data, port: this.port, lun: request.toString('hex', 8, 12) };
    const scripted = await array.script(command.cdb, this.port, { ...command, isOrdered: (request[1] & 7) === 2 });
    const answer = scripted || array.execute(command);
    if (Array.isArray(answer)) this.send([0x21, 0x80, 0, 2], tag, senseData(answer));
    else if (Buffer.isBuffer(answer)) this.send([0x25, 0x81], tag, answer);
    else if (answer !== 'hang') this.send([0x21, 0x80, answer?.response ?? 0, answer?.status ?? 0], tag);
  }

  /** It makes its proposals in the operational stage, and stays there until they are answered. */
  #logIn(request, data) {
    const { array } = this;
    array.keys.push(...data.toString().split('\0').filter(Boolean));
    if (request[1] === 0x81) array.logins.push(request.toString('hex', 8, 14));
    const proposals = request[1] === 0x87 ? array.proposals.splice(0) : [];
    const text = Buffer.from(proposals.map((pair) => `${pair}\0`).join(''));
    this.send([0x23, proposals.length > 0 ? 0x04 : request[1]], request.subarray(16, 20), text);
  }
}

export class ScriptedArray {
  disk = Buffer.alloc(2 ** 20);
  /** By port. */
  states = [OPTIMIZED, STANDBY];
  /** Their first four bytes. All lead to `disk`. */
  luns = ['00000000'];
  wwn = '5000000000000abc';
  /** May answer a command in place of the array: with sense as for `senseData`, `{ status, response }`, data, or `'hang'`. */
  script = () => undefined;
  proposals = [];
  rejectsPings = false;
  connections = new Set();
  /** What it has seen: the session id of each login, the keys, and a function that confirms each abort. */
  logins = [];
  keys = [];
  aborts = [];
  logouts = 0;
  uris = [];

  async start(t) {
    for (const port of [0, 1]) {
      const server = net.createServer((socket) => new Connection(this, socket.unref(), port));
      await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
      t.teardown(() => void server.close());
      this.uris.push(`iscsi://127.0.0.1:${server.address().port}/iqn.2026-01.test:alua/0`);
    }
    return this;
  }

  /** For stack.ini. */
  sections(count = 2) {
    return this.uris
      .slice(0, count)
      .map((uri, i) => `[path.sd${'ab'[i]}]\nuri = ${uri}\n`)
      .join('');
  }

  /** Answers the next commands with that opcode, one answer each. Returns those that are left. */
  answerNext(opcode, ...answers) {
    this.script = ([given]) => given === opcode && answers.shift();
    return answers;
  }

  execute({ cdb, data, port, lun }) {
    const [opcode] = cdb;
    const lastBlock = (this.disk.length / 512 - 1).toString(16).padStart(8, '0');
    if (opcode === 0xa0)
      return hex(
        `${(8 * this.luns.length).toString(16).padStart(8, '0')} 00000000 ${this.luns.join('00000000')} 00000000`,
      );
    if (!this.luns.includes(lun)) return opcode === 0x12 ? Buffer.alloc(36, 0x7f) : [5, 0x25, 0];
    if (opcode === 0x12 && !cdb[1])
      return Buffer.concat([hex('0000 0502 1f30 0000'), Buffer.from('SCRIPTEDalua            0001')]);
    if (opcode === 0x12 && cdb[2] === 0x83) return hex(`0083 0014  01030008 ${this.wwn}  01150004 0000000${port}`);
    if (opcode === 0x9e) return hex(`00000000 ${lastBlock} 00000200`);
    if (opcode === 0x25) return hex(`${lastBlock} 00000200`);
    if (opcode === 0xa3)
      return hex(
        `00000010 ${this.states.map((state, group) => `0${state.toString(16)}00 000${group} 00000000`).join('')}`,
      );
    if (opcode === SET_GROUPS)
      return void (this.states = this.states.map((_, group) => (group === data[7] ? OPTIMIZED : STANDBY)));
    if (![TEST_UNIT_READY, READ, WRITE, 0x28, 0x2a, SYNCHRONIZE].includes(opcode)) return [5, 0x20, 0];
    const notReady = { [STANDBY]: 0x0b, [UNAVAILABLE]: 0x0c, [TRANSITIONING]: 0x0a }[this.states[port]];
    if (notReady) return [2, 4, notReady];
    const [block, count] =
      opcode >= 0x80 ? [cdb.readUInt32BE(6), cdb.readUInt32BE(10)] : [cdb.readUInt32BE(2), cdb.readUInt16BE(7)];
    if (opcode === WRITE || opcode === 0x2a) data.copy(this.disk, block * 512);
    if (opcode === READ || opcode === 0x28) return Buffer.from(this.disk.subarray(block * 512, (block + count) * 512));
  }
}
