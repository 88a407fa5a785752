import { Outage, StackError } from '../../dist/core/runtime/errors.js';

export const localError = () => new StackError('EIO', 'Input/output error');
export const gatewayError = () => new Outage('the server answered EIO');
export const mediumError = () => new StackError('ENODATA', 'unrecovered read error');

/** Gives a disk a hook, `afterRead(offset, bytes)`, that may change what a read gives, or throw. */
export function misreading(disk) {
  const read = disk.read.bind(disk);
  disk.read = async (offset, into) => {
    await read(offset, into);
    disk.afterRead?.(offset, into);
  };
  return disk;
}

export const covers = (offset, bytes, place) => offset <= place && place < offset + bytes.length;

export function garble(_offset, bytes) {
  for (let at = 0; at < bytes.length; at += 61) bytes[at] ^= 1;
}

export function blankOut(_offset, bytes) {
  bytes.fill(0);
}

/** Runs `work` once for each read that it makes, and spoils only that one. */
export async function withEachReadSpoiled(disk, spoil, work) {
  for (let victim = 0, reads = 1; victim < reads; victim++) {
    reads = 0;
    disk.afterRead = (offset, bytes) => reads++ === victim && spoil(offset, bytes);
    await work(`read ${victim}`);
  }
  disk.afterRead = undefined;
}
