// Just enough of an iSCSI target for what tgt lacks: ALUA, odd sense codes, and commands that never end.
import net from 'node:net';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
export const [OPTIMIZED, NON_OPTIMIZED, STANDBY] = [0, 1, 2];

export class ScriptedArray {
  disk = Buffer.alloc(2 ** 20);
  /** By port. */
  states = [OPTIMIZED, STANDBY];
  /** May answer a command in place of the array: with `[key, asc, ascq]`, or `'hang'`. */
  script = () => undefined;
  logins = [];
  aborts = [];
  uris = [];

  async start(t) {
    for (const port of [0, 1]) {
      const server = net.createServer((socket) => this.#serve(socket.on('error', () => {}).unref(), port));
      await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
      t.teardown(() => void server.close());
      this.uris.push(`iscsi://127.0.0.1:${server.address().port}/iqn.2026-01.test:alua/0`);
    }
    return this;
  }

  #serve(socket, port) {
    let input = Buffer.alloc(0);
    const reply = (request, first, data = Buffer.alloc(0)) => {
      const header = Buffer.alloc(48);
      header.set(first);
      header.writeUIntBE(data.length, 5, 3);
      request.copy(header, 16, 16, 20);
      header.writeUInt32BE(request.readUInt32BE(24), 28);
      header.writeUInt32BE(request.readUInt32BE(24) + 64, 32);
      socket.write(Buffer.concat([header, data, Buffer.alloc(-data.length & 3)]));
    };
    socket.on('data', (bytes) => {
      input = Buffer.concat([input, bytes]);
      for (
        let length;
        input.length >= 48 && input.length >= 48 + (length = (input.readUIntBE(5, 3) + 3) & ~3);
        input = input.subarray(48 + length)
      ) {
        const [request, opcode] = [input.subarray(0, 48), input[0] & 0x3f];
        if (opcode === 3 && request[1] === 0x81) this.logins.push(request.toString('hex', 8, 14));
        if (opcode === 3) reply(request, [0x23, request[1]]);
        if (opcode === 0) reply(request, [0x20, 0x80]);
        if (opcode === 2) this.aborts.push(() => reply(request, [0x22, 0x80]));
        const answer =
          opcode === 1 ? this.#execute(request.subarray(32), input.subarray(48, 48 + length), port) : 'hang';
        if (Array.isArray(answer))
          reply(
            request,
            [0x21, 0x80, 0, 2],
            Buffer.from([0, 14, 0x70, 0, answer[0], ...Array(9).fill(0), answer[1], answer[2]]),
          );
        else if (Buffer.isBuffer(answer)) reply(request, [0x25, 0x81], answer);
        else if (answer !== 'hang') reply(request, [0x21, 0x80]);
      }
    });
  }

  #execute(cdb, data, port) {
    const scripted = this.script(cdb, port);
    if (scripted) return scripted;
    const [opcode, start] = [cdb[0], cdb.readUInt32BE(6) * 512];
    if (opcode === 0x12 && !cdb[1])
      return Buffer.concat([hex('0000 0502 1f30 0000'), Buffer.from('SCRIPTEDalua            0001')]);
    if (opcode === 0x12 && cdb[2] === 0x83) return hex(`0083 0014  01030008 5000000000000abc  01150004 0000000${port}`);
    if (opcode === 0x9e) return hex('00000000000007ff 00000200');
    if (opcode === 0xa3)
      return hex(`00000010 ${this.states.map((state, group) => `0${state}00 000${group} 00000000`).join('')}`);
    if (opcode === 0xa4)
      return void (this.states = this.states.map((_, group) => (group === data[7] ? OPTIMIZED : STANDBY)));
    if (![0x00, 0x88, 0x8a, 0x35].includes(opcode)) return [5, 0x20, 0];
    if (this.states[port] === STANDBY) return [2, 4, 0x0b];
    if (opcode === 0x8a) data.copy(this.disk, start);
    return opcode === 0x88 ? this.disk.subarray(start, start + cdb.readUInt32BE(10) * 512) : undefined;
  }
}
