import { randomBytes } from 'node:crypto';
import { formatSize, parseSize } from '../../../../conf/text/sizes.js';
import type { BlockDevice, ZonedDisk } from '../../../../core/block/block-device.js';
import {
  checkZoned,
  DEFAULT_RESERVE,
  formatZoned,
  ImageDisk,
  openZonedDisk,
} from '../../../../core/formats/zoned/index.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { escapeWord } from '../../../../core/target-api/arguments.js';
import { withoutSecrets } from '../../../../core/transports/index.js';
import { flag, numberOption, QUIET_OPTION, report, requireUnused, text } from '../../metadata/index.js';
import { type Command, parseOptions, print, runSubcommand } from '../../terminal/io.js';
import { withDevice } from '../../terminal/offline-device.js';
import { Progress } from '../../terminal/progress.js';

const USAGE = `Usage: dmstack zoned format [--zone-size SIZE [--conventional N]] [--seq N] [--label TEXT] [--force] DEVICE
       dmstack zoned check [-q] [--json] DEVICE

  format  Write the metadata of the target "zoned", empty every zone, and print the table line.
  check   Verify the map of chunks and the bitmap of every zone. It exits 1 if anything is wrong.

DEVICE is a host-managed block device, or an image of one. --zone-size makes such an image of any file
or URI: its first N zones take writes anywhere, and the rest only in order. N is a tenth by default.
--seq is how many sequential zones are kept for reclaim, ${DEFAULT_RESERVE} by default. A DEVICE that seems to hold
data needs --force.

Example: truncate -s 1G smr.img && dmstack zoned format --zone-size 4M smr.img
`;

const MIN_CONVENTIONAL = 4;

function imageOn(device: BlockDevice, size: string, conventional: string | undefined): ImageDisk {
  const zoneBytes = parseSize(size);
  if (zoneBytes === undefined) throw invalid(`the zone size is "${size}"; write it like 256M`);
  const zones = ImageDisk.capacityOf(device, zoneBytes);
  // With small zones, the two sets of metadata take many.
  const metadata = 2 * Math.ceil((4096 * (zones + 2 + zones / 512)) / zoneBytes);
  return ImageDisk.blank(
    device,
    zoneBytes,
    numberOption('conventional', conventional) ?? Math.max(MIN_CONVENTIONAL, metadata + Math.ceil(zones / 10)),
  );
}

async function using<T>(disk: ZonedDisk, label: string, work: (progress: Progress) => Promise<T>): Promise<T> {
  const progress = new Progress(label);
  return work(progress).finally(() => {
    progress.end();
    return disk.close();
  });
}

const format: Command = (args) => {
  const options = {
    'zone-size': text,
    conventional: text,
    seq: text,
    label: text,
    force: { ...flag, short: 'f' },
  } as const;
  const { values, positionals } = parseOptions(args, options, USAGE, [1, 1]);
  const { 'zone-size': size, label = 'dmz-dmstack' } = values;
  if (!/^[\w.+-]{1,31}$/.test(label)) throw invalid('a label has up to 31 letters, digits and "_.+-"');
  if (values.conventional && !size) throw invalid('--conventional is for a new image; give --zone-size too');
  const reserve = numberOption('seq', values.seq) ?? DEFAULT_RESERVE;
  if (reserve === 0) throw invalid('--seq must be 1 or more');
  return withDevice(positionals[0]!, 'write', async (device) => {
    if (!values.force) await requireUnused(device);
    const real = await device.openZones?.();
    if (real && size)
      return real.close().then(() => Promise.reject(invalid('it has zones of its own; leave out --zone-size')));
    const image = size === undefined ? undefined : imageOn(device, size, values.conventional);
    const disk = real ?? image ?? (await openZonedDisk(device));
    const bytes = await using(disk, 'formatting', ({ update }) =>
      formatZoned(disk, { label, reserve, ids: randomBytes(32), onProgress: update }),
    );
    await image?.describe();
    print(`0 ${bytes / 512} zoned ${escapeWord(withoutSecrets(positionals[0]!))}\n`);
  });
};

const check: Command = (args) => {
  const { values, positionals } = parseOptions(args, { ...QUIET_OPTION, json: flag }, USAGE, [1, 1]);
  return withDevice(positionals[0]!, 'read', async (device) => {
    const disk = await openZonedDisk(device);
    const {
      problems,
      problemCount: count,
      ...details
    } = await using(disk, 'checking', ({ update }) => checkZoned(disk, update));
    if (!values.json && !values.quiet)
      print(`${formatSize(details.validBytes)} of ${formatSize(details.bytes)} hold data.\n`);
    return report(
      {
        problems,
        count,
        passed: count === 0,
        advice: 'Copy the data off through a read-only table, and format it anew.',
        details,
      },
      values,
    );
  });
};

export const run: Command = (args, dir) => runSubcommand({ format, check }, USAGE, args, dir);
