import { type BlockDevice, KiB, SECTOR } from '../../../../core/block/block-device.js';
import { Copier } from '../../../../core/block/copier.js';
import {
  CACHE_FORMAT,
  type CacheContents,
  Flag,
  hasCrashedClean,
  landmarksIn,
  landmarksNeeded,
  landmarksOnFast,
  notTheFastDevice,
  putLandmarks,
  readContents,
  writeContents,
} from '../../../../core/formats/cache/index.js';
import { Transaction } from '../../../../core/formats/persistent-data/index.js';
import { invalid, messageOf } from '../../../../core/runtime/errors.js';
import { walk } from '../../../../core/runtime/walk.js';
import { flag, numberOption, QUIET_OPTION, text, withMetadata } from '../../metadata/index.js';
import { type Command, complain, parseOptions, print } from '../../terminal/io.js';
import { withDevice } from '../../terminal/offline-device.js';
import { USAGE } from './usage.js';

const OPTIONS = {
  'metadata-device': text,
  'origin-device': text,
  'fast-device': text,
  'origin-device-offset': text,
  'fast-device-offset': text,
  ...QUIET_OPTION,
  'buffer-size-meg': text,
  'list-failed-blocks': flag,
  'no-metadata-update': flag,
} as const;
const MAX_COPIES_AT_ONCE = 128;

interface Place {
  device: BlockDevice;
  start: number;
}

/** Marks each slot clean that it has copied. Resolves with the others, and why they failed. */
async function copyAll(
  contents: CacheContents,
  slots: number[],
  [fast, origin]: [Place, Place],
  atOnce: number,
  onDone: () => void,
): Promise<Map<number, string>> {
  const copier = new Copier();
  const blockBytes = contents.blockSectors * SECTOR;
  const failures = new Map<number, string>();
  const placeOf = ({ start }: Place, block: number): number => start + block * blockBytes;
  if (
    slots.some(
      (slot) =>
        placeOf(fast, slot + 1) > fast.device.size || placeOf(origin, contents.blocks[slot]! + 1) > origin.device.size,
    )
  )
    throw invalid('a dirty block lies past the end of a device; give the devices that the cache was made of');
  // A file's own `repeatsReads` is not passed on: the origin's copy will be the only one, so all is read twice.
  const source = { read: (offset: number, into: Buffer): Promise<void> => fast.device.read(offset, into) };
  const { lossCount } = origin.device;
  await walk(slots, atOnce, async (slot) => {
    try {
      await copier.copy(
        source,
        placeOf(fast, slot),
        origin.device,
        placeOf(origin, contents.blocks[slot]!),
        blockBytes,
      );
      contents.dirty[slot] = 0;
    } catch (error) {
      failures.set(slot, messageOf(error));
    }
    onDone();
  });
  await origin.device.flush();
  if (lossCount !== origin.device.lossCount) throw invalid('it lost writes meanwhile; run this again');
  return failures;
}

export const writeback: Command = (args) => {
  const { values } = parseOptions(args, OPTIONS, USAGE);
  const { 'metadata-device': metadataName, 'origin-device': originName, 'fast-device': fastName } = values;
  if (!metadataName || !originName || !fastName)
    throw invalid('name the devices with --metadata-device, --origin-device and --fast-device');
  const [fastStart, originStart] = (['fast-device-offset', 'origin-device-offset'] as const).map(
    (name) => SECTOR * (numberOption(name, values[name]) ?? 0),
  );
  const bufferKiB = KiB * (numberOption('buffer-size-meg', values['buffer-size-meg']) ?? 8);
  const say = (line: string): void => void (values.quiet ?? print(`${line}\n`));

  return withMetadata(metadataName, 'write', 'copying', async (blocks, progress) => {
    const superblock = await CACHE_FORMAT.read(blocks);
    let isDamaged = false;
    const contents = await readContents(blocks, superblock, {
      onLoss: (loss) => {
        isDamaged = true;
        return complain(`${loss}\n`);
      },
    });
    if (hasCrashedClean(superblock)) await contents.drop('all');
    const slots = [...contents.mapped()]
      .filter((slot) => contents.dirty[slot])
      .sort((one, other) => contents.blocks[one]! - contents.blocks[other]!);
    const atOnce = Math.max(
      1,
      Math.min(MAX_COPIES_AT_ONCE, Math.floor(bufferKiB / Math.min(512, contents.blockSectors / 2))),
    );
    let done = 0;
    const failures = await withDevice(fastName, 'read', async (fast) => {
      const landmarks = landmarksIn(superblock).map(([offset, checksum]) => [fastStart! + offset, checksum] as const);
      if (slots.length > 0 && !(await landmarksOnFast(landmarks, fast, landmarksNeeded(superblock))))
        throw notTheFastDevice();
      return withDevice(originName, 'write data', (origin) =>
        copyAll(
          contents,
          slots,
          [
            { device: fast, start: fastStart! },
            { device: origin, start: originStart! },
          ],
          atOnce,
          () => progress.update(++done, slots.length),
        ),
      );
    });
    progress.end();
    say(`${slots.length - failures.size}/${slots.length} blocks successfully copied.`);
    if (failures.size > 0) say(`${failures.size} blocks were not copied`);
    if (values['list-failed-blocks'])
      for (const [slot, why] of failures) print(`cache block ${slot}, origin block ${contents.blocks[slot]}: ${why}\n`);
    if (isDamaged) complain('The metadata is damaged, so some blocks may be missing, and it was left as it is.\n');
    else if (!values['no-metadata-update']) {
      const transaction = await Transaction.open(CACHE_FORMAT, blocks, superblock);
      putLandmarks(transaction.superblock, landmarksIn(superblock));
      await writeContents(transaction, contents);
      // After a crash, some of the landmarks may be wrong.
      if (!(superblock.flags & Flag.CLEAN_SHUTDOWN)) transaction.superblock.notes = 0;
      transaction.superblock.flags |= Flag.CLEAN_SHUTDOWN;
      await transaction.commit();
      say('Updating metadata ... done');
    }
    return Number(isDamaged || failures.size > 0);
  });
};
