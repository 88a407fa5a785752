import { SECTOR } from '../../../../core/block/block-device.js';
import {
  type DeviceEntry,
  differences,
  exclusiveBlocks,
  PoolContents,
  salvage,
} from '../../../../core/formats/thin/index.js';
import { invalid, StackError } from '../../../../core/runtime/errors.js';
import { Arguments } from '../../../../core/target-api/arguments.js';
import { flag, listMetadata, numberOption, OUTPUT_OPTION, text, withMetadata, writing } from '../../metadata/index.js';
import { type Command, complain, parseOptions, print, printJson } from '../../terminal/io.js';
import { OVERRIDE_OPTIONS, overridesOf, SNAPSHOT_OPTION, USAGE } from './common.js';
import { DUMP_FORMATS, writeDelta } from './listings.js';

/** The real tools take `-m` alone, or with a block number attached. */
function takeSnapshotBlock(args: string[]): [string[], number | undefined] {
  const attached = /^(?:-m|--metadata-snap=)(\d+)$/;
  const block = args.map((arg) => attached.exec(arg)?.[1]).find(Boolean);
  return [args.map((arg) => arg.replace(attached, '-m')), numberOption('metadata-snap', block)];
}

export const dump: Command = async (given) => {
  const [args, snapshotBlock] = takeSnapshotBlock(given);
  const options = {
    ...SNAPSHOT_OPTION,
    ...OVERRIDE_OPTIONS,
    format: { ...text, short: 'f', default: 'xml' },
    ...OUTPUT_OPTION,
    repair: { ...flag, short: 'r' },
    'dev-id': { ...text, multiple: true },
    'skip-mappings': flag,
  } as const;
  const { values, positionals } = parseOptions(args, options, USAGE, [1, 1]);
  const format = DUMP_FORMATS[new Arguments([values.format]).choice('format', Object.keys(DUMP_FORMATS), ['custom'])]!;
  const snapshot = snapshotBlock ?? values['metadata-snap'];
  const overrides = overridesOf(values);
  const ids = values['dev-id']?.map((id) => numberOption('dev-id', id)!);
  if (snapshot && values.repair) throw invalid('give -m or -r, not both');
  await listMetadata(
    positionals[0]!,
    { output: values.output, isLive: Boolean(snapshot) },
    async (blocks, write, onProgress) => {
      const contents = values.repair
        ? await salvage(blocks, overrides, (loss) => complain(`${loss}\n`), onProgress)
        : await PoolContents.open(blocks, snapshot);
      Object.assign(contents.header, overrides);
      await contents.copyTo(format(write), { ids, skipMappings: values['skip-mappings'], onProgress });
    },
  );
};

export const delta: Command = async (given) => {
  const [args, snapshotBlock] = takeSnapshotBlock(given);
  const options = { ...SNAPSHOT_OPTION, verbose: flag, thin1: text, thin2: text, snap1: text, snap2: text } as const;
  const { values, positionals } = parseOptions(args, options, USAGE, [1, 1]);
  const ids = [
    numberOption('thin1', values.thin1 ?? values.snap1),
    numberOption('thin2', values.thin2 ?? values.snap2),
  ];
  if (ids.includes(undefined)) throw invalid('name the two devices with --thin1 and --thin2');
  const snapshot = snapshotBlock ?? values['metadata-snap'];
  await withMetadata(positionals[0]!, snapshot ? 'peek' : 'read', 'comparing', async (blocks) => {
    const contents = await PoolContents.open(blocks, snapshot);
    const devices = await contents.devices();
    const [one, other] = ids.map((wanted) => {
      const device = devices.find(({ id }) => id === wanted);
      if (device) return device;
      throw new StackError('ENODATA', `the pool has no device ${wanted}; "dmstack thin ls" lists them`);
    });
    await writing(undefined, (write) =>
      writeDelta(write, contents.header, ids as number[], differences(contents, one!, other!), Boolean(values.verbose)),
    );
  });
};

/** As `thin_ls` rounds. */
function shortSize(bytes: number): string {
  let value = bytes;
  let unit = 0;
  for (; value > 2 ** 20; unit++) value = Math.floor(value / 1024);
  if (value > 8192) {
    value = Math.round(value / 1024);
    unit = unit + 1;
  }
  return `${value}${['', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'][unit]}`;
}

function fieldsOf(device: DeviceEntry, exclusive: number, blockSectors: number): Record<string, number | string> {
  const counts = { MAPPED: device.mappedBlocks, EXCLUSIVE: exclusive, SHARED: device.mappedBlocks - exclusive };
  const sizes = Object.entries(counts).flatMap(([name, blocks]): [string, number | string][] => [
    [name, shortSize(blocks * blockSectors * SECTOR)],
    [`${name}_BLOCKS`, blocks],
    [`${name}_SECTORS`, blocks * blockSectors],
    [`${name}_BYTES`, blocks * blockSectors * SECTOR],
  ]);
  const times = { CREATE_TIME: device.creationTime, SNAP_TIME: device.snapshotTime };
  return { DEV: device.id, ...Object.fromEntries(sizes), TRANSACTION: String(device.transaction), ...times };
}

const FIELDS = Object.keys(
  fieldsOf({ id: 0, mappedBlocks: 0, transaction: 0n, creationTime: 0, snapshotTime: 0 }, 0, 0),
);

export const ls: Command = async (args) => {
  const format = { ...text, short: 'o', default: 'DEV,MAPPED,CREATE_TIME,SNAP_TIME' } as const;
  const { values, positionals } = parseOptions(
    args,
    { ...SNAPSHOT_OPTION, format, 'no-headers': flag, json: flag },
    USAGE,
    [1, 1],
  );
  const fields = values.format.split(',').map((field) => new Arguments([field.trim()]).choice('field', FIELDS));
  const snapshot = values['metadata-snap'];
  const rows = await withMetadata(positionals[0]!, snapshot ? 'peek' : 'read', 'listing', async (blocks) => {
    const contents = await PoolContents.open(blocks, snapshot);
    const devices = await contents.devices();
    const exclusive = fields.some((field) => /^(EXCLUSIVE|SHARED)/.test(field))
      ? await exclusiveBlocks(contents, devices)
      : [];
    return devices.map((device, i) => fieldsOf(device, exclusive[i] ?? 0, contents.header.blockSectors));
  });
  if (values.json) return printJson(rows.map((row) => Object.fromEntries(fields.map((field) => [field, row[field]]))));
  const cells = [
    ...(values['no-headers'] ? [] : [fields]),
    ...rows.map((row) => fields.map((field) => String(row[field]))),
  ];
  const widths = fields.map((_, i) => cells.reduce((widest, row) => Math.max(widest, row[i]!.length), 0));
  print(cells.map((row) => `${row.map((cell, i) => `${cell.padStart(widths[i]!)} `).join('')}\n`).join(''));
};
