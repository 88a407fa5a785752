import { type Command, parseOptions, wantsHelp } from '../../terminal/io.js';
import { runRemoteTool } from '../../terminal/remote-tool.js';

const USAGE = `Usage: dmstack takeover [--holder-is-off] VOLUME

Fences the holder of a volume of stack.ini, whether it is alive, frozen or dead, and returns once this daemon serves the
volume. The old holder fails its clients' requests, and becomes a standby.

  --holder-is-off  Go on although the storage cannot fence. If the holder still runs, the volume may be damaged.

The exit code is 0 if this daemon serves the volume, also if it did before, and otherwise 1.

Example: dmstack --dir ./standby takeover data
`;

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  const { values, positionals } = parseOptions(args, { 'holder-is-off': { type: 'boolean' } }, USAGE, [1, 1]);
  return runRemoteTool(dir, 'takeover', [positionals[0]!, ...(values['holder-is-off'] ? ['--holder-is-off'] : [])]);
};
