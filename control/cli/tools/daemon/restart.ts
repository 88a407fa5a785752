import { codeOf, StackError } from '../../../../core/runtime/errors.js';
import { type RestartAnswer, type RestartRequest, ToolClient } from '../../../multipath/multipathd/protocol.js';
import { locateFolder } from '../../../system/site/folder.js';
import { VERSION } from '../../../system/text/version.js';
import { type Command, complain, parseOptions, print, wantsHelp } from '../../terminal/io.js';

const USAGE = `Usage: dmstack restart [--check] [--force]

Replaces the daemon's code with what is installed now, in the same process. Clients stay connected, and only wait.
Nothing changes unless the new code starts and accepts the configuration. It exits 1 if a device is not back.

  --check  Only tell whether it would work.
  --force  Give up what cannot cross, such as TLS sessions.

Example: npm install --global --prefix ~/.local ./dmstack-0.2.0.tgz && dmstack restart
`;

async function ask(tools: ToolClient, wishes: Omit<RestartRequest, 'life'>): Promise<RestartAnswer> {
  const { life } = JSON.parse((await tools.run('process', [])).stdout || '{}') as { life?: string };
  if (!life) throw new StackError('ENOTSUP', 'this daemon is too old to restart in place; stop it, and start it again');
  const request: RestartRequest = { ...wishes, life };
  const { stdout, stderr, exitCode } = await tools.run('restart', [JSON.stringify(request)]).catch((error: unknown) => {
    if (codeOf(error) !== 'ECONNRESET') throw error;
    throw new StackError('EIO', 'the daemon has ended during the restart; see its log, and start it again');
  });
  if (exitCode !== 0) throw new StackError('EIO', `not restarted: ${stderr.trim()}`);
  return JSON.parse(stdout) as RestartAnswer;
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  const { values } = parseOptions(args, { check: { type: 'boolean' }, force: { type: 'boolean' } }, USAGE);
  const { check: isTrial = false, force: isForced = false } = values;
  const tools = new ToolClient(locateFolder(dir).multipathdSocket);
  const { from, to, heldMs, dropped, missing } = await ask(tools, { isTrial, isForced }).finally(() => tools.close());
  for (const what of dropped) complain(`${isTrial ? 'to be ' : ''}given up: ${what}\n`);
  print(isTrial ? `${to} can take over from ${from}\n` : `restarted from ${from} to ${to}, in ${heldMs} ms\n`);
  if (to !== VERSION) complain(`this command is ${VERSION}, but the daemon was started from another installation\n`);
  if (missing.length > 0) complain(`not back yet: ${missing.join(', ')}; "dmstack status" says why\n`);
  return Number(missing.length > 0);
};
