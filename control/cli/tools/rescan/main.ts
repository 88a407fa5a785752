import { type Command, parseOptions, wantsHelp } from '../../terminal/io.js';
import { runRemoteTool } from '../../terminal/remote-tool.js';

const USAGE = `Usage: dmstack rescan

Asks every array of stack.ini for its disks, and returns once the new ones have their maps. Paths that an array no longer
shows are taken away, and so is the map of a disk that is gone, unless it is in use.
The daemon also does this by itself within seconds, but then keeps the missing paths of a disk that has others.

The exit code is 1 if an array does not answer at all or a disk gets no map, and otherwise 0.

Example: dmstack rescan
`;

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  parseOptions(args, {}, USAGE);
  return runRemoteTool(dir, 'rescan', []);
};
