import { mountDevice, unmountDevice } from '../../../access/mounts/mounts.js';
import { locateFolder } from '../../../system/site/folder.js';
import { type Command, parseOptions, print, wantsHelp } from '../../terminal/io.js';

const USAGE = `Usage: dmstack mount [--read-only] NAME DIR
       dmstack umount DIR

mount shows the device as the file DIR/NAME, and prints that name. DIR must be empty, or is made.
umount flushes the file and takes it away.

Example: dmstack mount data ./mnt && mkfs.ext4 ./mnt/data && dmstack umount ./mnt
`;

export const mount: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return;
  const { values, positionals } = parseOptions(args, { 'read-only': { type: 'boolean', short: 'r' } }, USAGE, [2, 2]);
  const name = positionals[0]!.replace(/^\/dev\/mapper\//, '');
  print(`${await mountDevice(locateFolder(dir), name, positionals[1]!, values['read-only'] ?? false)}\n`);
};

export const umount: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return;
  await unmountDevice(locateFolder(dir), parseOptions(args, {}, USAGE, [1, 1]).positionals[0]!);
};
