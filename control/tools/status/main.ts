import { StackError } from '../../../core/runtime/errors.js';
import { ToolClient } from '../../multipathd/protocol.js';
import { locateFolder } from '../../site/folder.js';
import { type Command, parseOptions, print, printJson, wantsHelp } from '../../terminal/io.js';
import { describeProblem, drawTree, type Status } from '../../text/status.js';

const STATUS_USAGE = `Usage: dmstack status [--json]

Draws every device, volume, map and path above what it stands on, with the cause and the next step for each that is
not well. It exits 0 only if all are well.

Example: dmstack --dir ./site status
`;

const ACCEPT_USAGE = `Usage: dmstack accept NAME

Overrules the refusal of a disk that is blank, another one, or shorter than it was. NAME is the device, volume, map or
path that "dmstack status" shows as refused. A blank disk under a volume, a pool or a snapshot is then formatted.

Example: dmstack accept data
`;

async function ask(dir: string | undefined, tool: string, args: string[]): Promise<Status> {
  const tools = new ToolClient(locateFolder(dir).multipathdSocket);
  const { stdout, stderr, exitCode } = await tools.run(tool, args).finally(() => tools.close());
  if (exitCode !== 0) throw new StackError('EIO', stderr.trim());
  return JSON.parse(stdout) as Status;
}

export const status: Command = async (args, dir) => {
  if (wantsHelp(args, STATUS_USAGE)) return 0;
  const { json } = parseOptions(args, { json: { type: 'boolean' } }, STATUS_USAGE).values;
  const found = await ask(dir, 'status', []);
  if (json) printJson(found);
  else print(drawTree(found));
  return Number(!found.well);
};

export const accept: Command = async (args, dir) => {
  if (wantsHelp(args, ACCEPT_USAGE)) return;
  const [name] = parseOptions(args, {}, ACCEPT_USAGE, [1, 1]).positionals;
  const unwell = (await ask(dir, 'accept', [name!])).items.find((item) => item.name === name && !item.well);
  if (unwell) throw new StackError('EIO', `accepted, but it is still not well: ${describeProblem(unwell)}`);
};
