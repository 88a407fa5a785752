import { stat } from 'node:fs/promises';
import { BlockManager, MAX_DATA_BLOCKS } from '../../../core/formats/persistent-data/index.js';
import { isBlockSize, type Overrides } from '../../../core/formats/thin/index.js';
import { invalid } from '../../../core/runtime/errors.js';
import { Arguments } from '../../../core/target-api/arguments.js';
import { withDevice } from '../../terminal/offline-device.js';
import { Progress } from '../../terminal/progress.js';

export const USAGE = `Usage: dmstack thin check [-q] [-m] [--skip-mappings] [--super-block-only] [--ignore-non-fatal-errors]
                          [--auto-repair] [--clear-needs-check-flag] [--override-mapping-root N] [--json] METADATA
       dmstack thin dump [-f xml|human_readable] [-r] [-m] [--dev-id N]... [--skip-mappings] [-o FILE] METADATA
       dmstack thin ls [-m] [-o FIELD,...] [--no-headers] [--json] METADATA
       dmstack thin delta [-m] [--verbose] --thin1 ID --thin2 ID METADATA
       dmstack thin restore|repair|pack|unpack [--force] -i INPUT -o OUTPUT

  check    Verify the trees and every reference count. It exits 1 if anything is wrong.
  dump     Print the devices and their mappings. -r prints what can be saved of damaged metadata.
  ls       List the devices. Fields: DEV, TRANSACTION, CREATE_TIME, SNAP_TIME, and MAPPED, EXCLUSIVE
           and SHARED, each also with _BLOCKS, _SECTORS or _BYTES.
  delta    Print the ranges in which two devices differ.
  restore  Write metadata from the XML of a dump. OUTPUT must exist. INPUT may be "-".
  repair   Write new metadata from what can be saved of INPUT, and list what cannot.
  pack     Write the blocks that hold metadata to a small file. unpack is its reverse.

METADATA is a file or URI. While its pool runs, send it "reserve_metadata_snap" and use -m.
restore, repair and dump -r also take --transaction-id, --data-block-size and --nr-data-blocks,
which they need if the superblock is lost. An OUTPUT that seems to hold other data needs --force.

Example: dmstack thin dump -o backup.xml metadata.img
`;

export const flag = { type: 'boolean' } as const;
export const text = { type: 'string' } as const;
export const SNAPSHOT_OPTION = { 'metadata-snap': { ...flag, short: 'm' } } as const;
export const OVERRIDE_OPTIONS = { 'transaction-id': text, 'data-block-size': text, 'nr-data-blocks': text } as const;

export function numberOption(name: string, value: string | undefined, max?: number): number | undefined {
  return value === undefined ? undefined : new Arguments([value]).integer(`value of --${name}`, 0, max);
}

export function overridesOf(values: Partial<Record<keyof typeof OVERRIDE_OPTIONS, string>>): Overrides {
  const id = values['transaction-id'];
  const all = {
    transaction: id === undefined ? undefined : new Arguments([id]).unsigned64('transaction id'),
    blockSectors: numberOption('data-block-size', values['data-block-size']),
    dataBlocks: numberOption('nr-data-blocks', values['nr-data-blocks'], MAX_DATA_BLOCKS),
  };
  if (all.blockSectors !== undefined && !isBlockSize(all.blockSectors))
    throw invalid('--data-block-size is in sectors: a multiple of 128, up to 2097152');
  return Object.fromEntries(Object.entries(all).filter(([, value]) => value !== undefined));
}

export function withMetadata<T>(
  name: string,
  use: Parameters<typeof withDevice>[1],
  label: string,
  work: (blocks: BlockManager, progress: Progress) => Promise<T>,
): Promise<T> {
  const progress = new Progress(label);
  return withDevice(name, use, (device) => work(new BlockManager(device), progress)).finally(progress.end);
}

export async function requireDistinct(input: string, output: string): Promise<void> {
  const [one, other] = await Promise.all([input, output].map((name) => stat(name).catch(() => undefined)));
  if (input === output || (one && one.ino === other?.ino && one.dev === other.dev))
    throw invalid(`${output} is also the input; write to another file`);
}
