// Our device numbers look like Linux's, so a program under "dmstack exec" could mean a disk of the host by one.
import { readFile } from 'node:fs/promises';
import type { MappedDevice, Mapper, TableLine } from '../../../core/mapper/index.js';
import { StackError } from '../../../core/runtime/errors.js';
import { MAPPED_MAJOR } from '../../../core/target-api/names.js';
import { withoutSecrets } from '../../../core/transports/index.js';
import { withDeviceNumbers } from '../codec/table-text.js';

/** A loop device that is not attached has no size. */
async function hostHas(number: string): Promise<boolean> {
  return Number(await readFile(`/sys/dev/block/${number}/size`, 'utf8').catch(() => 0)) > 0;
}

/**
 * Refuses a number that the program has `seen` on a node of the host. It may also have been told one by another program, so
 * any number that the host has too is refused, unless the device stands on it already. The host's mapped devices are
 * hidden from all those programs, so their numbers can only have come from us.
 */
export async function refuseHostNumbers(
  { registry }: Mapper,
  device: MappedDevice,
  lines: readonly TableLine[],
  seen: readonly string[],
  seesHost: boolean,
): Promise<void> {
  const words = lines.flatMap(({ parameters }) => [
    ...parameters.matchAll(/(?<=^|\s|meta_device:)(\d+):(\d+)(?=\s|$)/g),
  ]);
  for (const number of new Set(words.map(([, major, minor]) => `${Number(major)}:${Number(minor)}`))) {
    const ours = registry.withNumber(number);
    const isEvident = !seesHost || number.startsWith(`${MAPPED_MAJOR}:`) || device.live?.dependencies.has(number);
    if (!ours || !(seen.includes(number) || seen.includes('*') || (!isEvident && (await hostHas(number))))) continue;
    throw new StackError(
      'ENXIO',
      `${number} is a device of this host, and also our ${withoutSecrets(ours.source())}; write the name of the one that is meant`,
    );
  }
}

/** `aliases` has lines of `NUMBER NAME`. To us, a name such as /dev/loop0 would mean the host's device. */
export function withNumbers(lines: readonly TableLine[], aliases: string): TableLine[] {
  const numbers = new Map(aliases.split('\n').map((line) => line.split(' ').reverse() as [string, string]));
  return withDeviceNumbers(lines, (word) => numbers.get(word));
}
