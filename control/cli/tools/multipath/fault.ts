import { type Command, wantsHelp } from '../../terminal/io.js';
import { runRemoteTool } from '../../terminal/remote-tool.js';

const USAGE = `Usage: dmstack fault [PATH drop | freeze | slow MS | errors PERCENT | flap [MS] | clear] | --json

Makes a live path misbehave until it is cleared or the daemon stops. Without arguments, it lists the faults.

  drop            Cut the connection, and refuse new ones.
  freeze          Answer nothing, so that requests time out.
  slow MS         Delay every request.
  errors PERCENT  Fail that share of requests.
  flap [MS]       Drop and restore the path in turn, for 2000 ms each unless given.

Example: dmstack fault sda slow 200
`;

export const run: Command = async (args, dir) => (wantsHelp(args, USAGE) ? 0 : runRemoteTool(dir, 'fault', args));
