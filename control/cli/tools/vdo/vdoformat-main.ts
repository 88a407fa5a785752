// Stands in for `vdoformat` under "dmstack exec". LVM runs it, and we cannot write to the format that the real one makes.
import { parseArgs } from 'node:util';
import { signatureOf } from '../../../../core/formats/ownership/signatures.js';
import { invalid, messageOf, StackError } from '../../../../core/runtime/errors.js';
import { complain, print } from '../../terminal/io.js';
import { withDevice } from '../../terminal/offline-device.js';
import { formatDevice } from './offline.js';

/** Only `force` has an effect. The first table gives the logical size, and the rest tunes Linux's format. */
const OPTIONS = {
  force: { type: 'boolean', short: 'f' },
  verbose: { type: 'boolean', short: 'v' },
  'logical-size': { type: 'string', short: 'l' },
  'slab-bits': { type: 'string', short: 'S' },
  'uds-checkpoint-frequency': { type: 'string', short: 'c' },
  'uds-memory-size': { type: 'string', short: 'm' },
  'uds-sparse': { type: 'boolean', short: 's' },
} as const;
/** What is left for data that does not shrink, after the maps and the room that upkeep needs. */
const USABLE_SHARE = 0.85;
/** That room does not shrink with the volume, so a small one needs these too. */
const RESERVED_BLOCKS = 2048;

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({ options: OPTIONS, allowPositionals: true });
  if (positionals.length !== 1) throw invalid('give one device');
  await withDevice(positionals[0]!, 'write', async (device) => {
    // As the real one does, it takes a device with no signature for unused. LVM wipes no more than that.
    const found = values.force ? undefined : await signatureOf(device);
    if (found) throw new StackError('EEXIST', `it holds ${found}; --force destroys that`);
    const { physicalBlocks } = await formatDevice(device, 0, true);
    // LVM reads these words.
    if (!values['logical-size'])
      print(`Logical blocks defaulted to ${Math.floor((physicalBlocks - RESERVED_BLOCKS) * USABLE_SHARE)} blocks.\n`);
  });
}

await main().catch((error: unknown) => {
  complain(`vdoformat: ${messageOf(error)}\n`);
  process.exitCode = 1;
});
