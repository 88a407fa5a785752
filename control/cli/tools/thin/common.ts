import { MAX_DATA_BLOCKS } from '../../../../core/formats/persistent-data/index.js';
import { isBlockSize, type Overrides } from '../../../../core/formats/thin/index.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { Arguments } from '../../../../core/target-api/arguments.js';
import { flag, numberOption, text } from '../../metadata/index.js';

export const USAGE = `Usage: dmstack thin check [-q] [-m] [--skip-mappings] [--super-block-only] [--ignore-non-fatal-errors]
                          [--auto-repair] [--clear-needs-check-flag] [--override-mapping-root N] [--json] METADATA
       dmstack thin dump [-f xml|human_readable] [-r] [-m] [--dev-id N]... [--skip-mappings] [-o FILE] METADATA
       dmstack thin ls [-m] [-o FIELD,...] [--no-headers] [--json] METADATA
       dmstack thin delta [-m] [--verbose] --thin1 ID --thin2 ID METADATA
       dmstack thin restore|repair|pack|unpack [--force] -i INPUT -o OUTPUT
       dmstack thin rmap --region FIRST..END [--region ...] METADATA
       dmstack thin trim --metadata-dev METADATA --data-dev DATA
       dmstack thin metadata-size -b BLOCK_SIZE -s POOL_SIZE -m MAX_THINS [-u UNIT] [-n[short|long]]

  check    Verify the trees and every reference count. It exits 1 if anything is wrong.
  dump     Print the devices and their mappings. -r prints what can be saved of damaged metadata.
  ls       List the devices. Fields: DEV, TRANSACTION, CREATE_TIME, SNAP_TIME, and MAPPED, EXCLUSIVE
           and SHARED, each also with _BLOCKS, _SECTORS or _BYTES.
  delta    Print the ranges in which two devices differ.
  restore  Write metadata from the XML of a dump. OUTPUT must exist. INPUT may be "-".
  repair   Write new metadata from what can be saved of INPUT, and list what cannot.
  pack     Write the blocks that hold metadata to a small file. unpack is its reverse.
  rmap     Print the devices that use ranges of data blocks.
  trim     Discard the data blocks that nothing uses. The pool must not be running.
  metadata-size  Estimate the metadata that a pool needs. A size is sectors, or has a unit such as k or g.

METADATA is a file or URI. While its pool runs, send it "reserve_metadata_snap" and use -m.
restore, repair and dump -r also take --transaction-id, --data-block-size and --nr-data-blocks,
which they need if the superblock is lost. An OUTPUT that seems to hold other data needs --force.

Example: dmstack thin dump -o backup.xml metadata.img
`;

export const SNAPSHOT_OPTION = { 'metadata-snap': { ...flag, short: 'm' } } as const;
export const OVERRIDE_OPTIONS = { 'transaction-id': text, 'data-block-size': text, 'nr-data-blocks': text } as const;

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
