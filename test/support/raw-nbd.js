// An NBD client written byte by byte from the specification, for what real clients never do.
import { FramedSocket } from '../../dist/core/protocols/wire/framed-socket.js';

export const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
export const be = (value, bytes) =>
  hex(
    BigInt(value)
      .toString(16)
      .padStart(2 * bytes, '0'),
  );
export const option = (number, data) =>
  Buffer.concat([Buffer.from('IHAVEOPT'), be(number, 4), be(data.length, 4), data]);
export const request = (command, offset, length, flags = 0) =>
  Buffer.concat([hex('25609513'), be(flags, 2), be(command, 2), hex('fedcba9876543210'), be(offset, 8), be(length, 4)]);

export async function greet({ path }, flags = 3) {
  const wire = FramedSocket.connect({ path });
  await wire.read(18);
  wire.send(be(flags, 4));
  return wire;
}

/** It gets simple replies. */
export async function transmit(address, name = 'd') {
  const wire = await greet(address);
  wire.send(option(1, Buffer.from(name)));
  await wire.read(10);
  return wire;
}

/** Asks for many reads, and takes no reply. */
export async function deafClient(t, address, name, bytes) {
  const wire = await transmit(address, name);
  t.teardown(() => wire.destroy());
  wire.send(Buffer.concat(Array(64).fill(request(0, 0, bytes))));
  return wire;
}
