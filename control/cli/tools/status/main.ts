import { invalid, messageOf, StackError } from '../../../../core/runtime/errors.js';
import { ToolClient } from '../../../multipath/multipathd/protocol.js';
import { locateFolder } from '../../../system/site/folder.js';
import { type Command, parseOptions, print, printJson, wantsHelp } from '../../terminal/io.js';
import { describeProblem, headline, SEVERITIES, severityOf, type Status } from '../../../system/text/status.js';
import { drawStatus } from '../../../system/text/status-tree.js';

/** Monitoring agents commonly give a check ten seconds. */
const CHECK_MS = 7000;
/** By exit code, as monitoring agents call them. */
const VERDICTS = ['OK', 'WARNING', 'CRITICAL', 'UNKNOWN'];
const UNKNOWN = 3;

const STATUS_USAGE = `Usage: dmstack status [--all | --json | --check]

Draws every device, volume, map and path above what it stands on, with the cause and the next step for each that is
not well, and the clients of each. A portal that is down is told once, with the maps that it has hit and how long they
still queue. It exits 0 only if all are well.

  --all    Draw each path and map of an outage too.
  --check  Print one line, for a monitoring agent. It exits 0 for well, 1 for a warning, 2 for a failure, and 3 if no
           daemon answers within ${CHECK_MS / 1000} seconds. A standby that waits for its turn is well here.

Example: dmstack --dir ./site status
`;

const ACCEPT_USAGE = `Usage: dmstack accept NAME

Overrules the refusal of a disk that is blank, another one, or shorter than it was. NAME is the device, volume, map or
path that "dmstack status" shows as refused. A blank disk under a volume, a pool or a snapshot is then formatted.

Example: dmstack accept data
`;

async function ask(dir: string | undefined, tool: string, args: string[], signal?: AbortSignal): Promise<Status> {
  const tools = new ToolClient(locateFolder(dir).multipathdSocket, signal);
  const { stdout, stderr, exitCode } = await tools.run(tool, args).finally(() => tools.close());
  if (exitCode !== 0) throw new StackError('EIO', stderr.trim());
  return JSON.parse(stdout) as Status;
}

function verdict(code: number, text: string): number {
  print(`${VERDICTS[code]}: ${text.split('\n', 1)[0]}\n`);
  return code;
}

/** Whatever goes wrong here must not pass for a warning. */
async function check(args: string[], dir: string | undefined): Promise<number> {
  const signal = AbortSignal.timeout(CHECK_MS);
  try {
    if (args.length > 1) throw invalid('--check takes no other argument');
    const found = await ask(dir, 'status', [], signal);
    return verdict(SEVERITIES.indexOf(severityOf(found)), headline(found));
  } catch (error) {
    return verdict(
      UNKNOWN,
      signal.aborted ? `the daemon did not answer within ${CHECK_MS / 1000} s` : messageOf(error),
    );
  }
}

export const status: Command = async (args, dir) => {
  if (wantsHelp(args, STATUS_USAGE)) return 0;
  if (args.includes('--check')) return check(args, dir);
  const flag = { type: 'boolean' } as const;
  const { json, all } = parseOptions(args, { json: flag, all: flag, check: flag }, STATUS_USAGE).values;
  const found = await ask(dir, 'status', []);
  if (json) printJson(found);
  else print(drawStatus(found, all));
  return Number(!found.well);
};

export const accept: Command = async (args, dir) => {
  if (wantsHelp(args, ACCEPT_USAGE)) return;
  const [name] = parseOptions(args, {}, ACCEPT_USAGE, [1, 1]).positionals;
  const unwell = (await ask(dir, 'accept', [name!])).items.find((item) => item.name === name && !item.well);
  if (unwell) throw new StackError('EIO', `accepted, but it is still not well: ${describeProblem(unwell)}`);
};
