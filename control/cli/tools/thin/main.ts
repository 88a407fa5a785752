import { type Command, runSubcommand } from '../../terminal/io.js';
import { check } from './check.js';
import { USAGE } from './common.js';
import { rmap, trim } from './data-blocks.js';
import { delta, dump, ls } from './inspect.js';
import { metadataSize } from './metadata-size.js';
import { pack, repair, restore, unpack } from './rewrite.js';

export const run: Command = (args, dir) =>
  runSubcommand(
    { check, dump, restore, repair, ls, delta, pack, unpack, rmap, trim, 'metadata-size': metadataSize },
    USAGE,
    args,
    dir,
  );
