// An NBD server written from the specification, whose answers a test can choose.
import net from 'node:net';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const be = (value, bytes) => hex(value.toString(16).padStart(2 * bytes, '0'));
export const READ = 0;
export const WRITE = 1;
export const DISCONNECT = 2;
export const FLUSH = 3;
export const TRIM = 4;
export const ZERO = 6;
export const STATUS = 7;
export const Offers = { FLUSH: 4, FUA: 8, TRIM: 32, ZERO: 64 };

export class ScriptedNbd {
  size = 2 ** 30;
  flags = 1 | Offers.FLUSH | Offers.FUA | Offers.TRIM | Offers.ZERO;
  /** Minimum, preferred and maximum. */
  blockSizes = [1, 4096, 2 ** 25];
  /** Resolves with the errno of a request's answer, or with bytes to send in its place. */
  script = () => 0;
  /** The error reply to an option, by its number. */
  refusals = {};
  options = [];
  requests = [];

  async start(t) {
    const server = net.createServer((socket) =>
      this.#serve(socket.on('error', () => {}).unref()).catch((error) => {
        if (!socket.destroyed && !socket.readableEnded) throw error;
      }),
    );
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    t.teardown(() => void server.close());
    this.uri = `nbd://127.0.0.1:${server.address().port}/`;
    return this;
  }

  async #serve(socket) {
    const chunks = socket.setNoDelay()[Symbol.asyncIterator]();
    let input = Buffer.alloc(0);
    const read = async (length) => {
      while (input.length < length) input = Buffer.concat([input, (await chunks.next()).value]);
      const bytes = input.subarray(0, length);
      input = input.subarray(length);
      return bytes;
    };
    socket.write(Buffer.concat([Buffer.from('NBDMAGICIHAVEOPT'), hex('0003')]));
    await read(4);
    for (let option; option !== 7 || this.refusals[7];) {
      const header = await read(16);
      this.options.push((option = header.readUInt32BE(8)));
      await read(header.readUInt32BE(12));
      const reply = (type, ...fields) =>
        socket.write(
          Buffer.concat([
            hex('0003e889045565a9'),
            be(option, 4),
            be(type, 4),
            be(Buffer.concat(fields).length, 4),
            ...fields,
          ]),
        );
      if (option === 10) reply(4, be(1, 4), Buffer.from('base:allocation'));
      if (option === 7) reply(3, be(99, 2));
      if (option === 7) reply(3, be(3, 2), ...this.blockSizes.map((size) => be(size, 4)));
      if (option === 7) reply(3, be(0, 2), be(this.size, 8), be(this.flags, 2));
      reply(this.refusals[option] ? 2 ** 31 + this.refusals[option] : 1);
    }
    for (;;) {
      const header = await read(28);
      const flags = header.readUInt16BE(4);
      const command = header.readUInt16BE(6);
      const length = header.readUInt32BE(24);
      const request = {
        command,
        flags,
        offset: Number(header.readBigUInt64BE(16)),
        length,
        cookie: header.subarray(8, 16),
        socket,
      };
      if (command === WRITE) await read(length);
      this.requests.push(request);
      if (command !== DISCONNECT) void this.#answer(request);
    }
  }

  async #answer(request) {
    const { socket, command, cookie, length } = request;
    const answer = (await this.script(request)) || 0;
    if (Buffer.isBuffer(answer)) return socket.write(answer);
    socket.write(
      Buffer.concat([hex('67446698'), be(answer, 4), cookie, Buffer.alloc(command === READ && !answer ? length : 0)]),
    );
  }
}
