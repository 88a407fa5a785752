// `dmsetup message`. One that begins with "@" is for the device itself, and any other for the target at its sector.
import { SECTOR } from '../block/block-device.js';
import { savedLater } from '../runtime/dropped.js';
import type { Clock } from '../runtime/environment.js';
import { invalid, StackError } from '../runtime/errors.js';
import { Arguments, splitWords } from '../target-api/arguments.js';
import type { MappedDevice } from './devices/mapped-device.js';
import { STATISTICS_MESSAGES, statisticsMessage } from './statistics/messages.js';
import { Statistics } from './statistics/statistics.js';

interface Message {
  sector: number;
  text: string;
  /** An answer over so many bytes will not reach the caller, who then asks again. */
  room: number;
}

interface MessageServices {
  clock: Clock;
  cancelRemoval(): Promise<void>;
  /** Records the device's settings. */
  save(): Promise<void>;
}

export async function deliver(
  device: MappedDevice,
  { sector, text, room }: Message,
  services: MessageServices,
): Promise<string | void> {
  const words = splitWords(text);
  if (words.length === 0) throw invalid('the message is empty');
  if (words[0]!.startsWith('@')) {
    const args = new Arguments(words);
    const name = args.choice('message', ['@cancel_deferred_remove', ...STATISTICS_MESSAGES]);
    if (name !== '@cancel_deferred_remove') {
      const statistics = (device.statistics ??= new Statistics(services.clock, device.memory));
      return statisticsMessage(name, { args, statistics, sectors: device.size / SECTOR, room });
    }
    args.finish();
    return services.cancelRemoval();
  }
  if (!device.live) throw invalid(`${device.name} has no live table`);
  if (sector * SECTOR >= device.size)
    throw invalid(`sector ${sector} is outside the device, which has ${device.size / SECTOR}`);
  const { target, type } = device.live.segmentAt(sector * SECTOR);
  if (!target.message) throw invalid(`the ${type} target takes no messages`);
  if (device.isDormant) throw new StackError('EBUSY', `${device.name} has not read its disks yet; resume it first`);
  const describe = (): string => JSON.stringify([target.table(), target.settings?.()]);
  const before = describe();
  const answer = await device.failStop.run(() => target.message!(new Arguments(words)));
  // No byte depends on such a setting, and an operator may need it most while the disk is full.
  if (describe() !== before) await services.save().catch(savedLater);
  return answer;
}
