import { formatSize } from '../../../conf/text/sizes.js';
import { discoverDisks, discoverTargets, type LoginOptions } from '../../../core/protocols/iscsi/index.js';
import { systemClock } from '../../../core/runtime/environment.js';
import { at, messageOf } from '../../../core/runtime/errors.js';
import { DEFAULT_TIMEOUT_MS, iscsiLoginFor, withoutSecrets } from '../../../core/transports/index.js';
import { type Command, complain, parseOptions, print, printJson, wantsHelp } from '../../terminal/io.js';
import { letters } from '../../text/text.js';

const USAGE = `Usage: dmstack discover [--json] [USER:SECRET@]HOST[:PORT][?PARAMETERS]...

Lists the disks of an iSCSI array as sections for stack.ini: one path for each portal and LUN.
Some arrays, such as tgt, name only the portal that is asked; give each of theirs.
PARAMETERS are those of an iscsi:// URI, such as secrets=FILE. A secret given here is left out of the output.

Example: dmstack discover 192.0.2.7 192.0.2.8 >> stack.ini
`;

const TIMING = { clock: systemClock, timeoutMs: () => DEFAULT_TIMEOUT_MS };

/** Every target and portal that the host names, by its URI without a LUN. */
async function portalsOf(host: string): Promise<[string, { login: LoginOptions; parameters: string }][]> {
  const uri = host.replace(/^(?!iscsi:\/\/)/, 'iscsi://');
  const login = iscsiLoginFor(uri, process.cwd());
  const targets = await discoverTargets(login, TIMING).catch((error: unknown) =>
    Promise.reject(at(withoutSecrets(uri), error)),
  );
  const parameters = /\?.+/.exec(withoutSecrets(uri))?.[0] ?? '';
  return targets.flatMap(({ name, portals }) =>
    portals.map((portal): Awaited<ReturnType<typeof portalsOf>>[0] => [
      `iscsi://${portal.host.includes(':') ? `[${portal.host}]` : portal.host}:${portal.port}/${encodeURIComponent(name).replaceAll('%3A', ':')}`,
      { login: { ...login, ...portal, target: name }, parameters },
    ]),
  );
}

export const run: Command = async (args) => {
  if (wantsHelp(args, USAGE)) return 0;
  const { values, positionals: hosts } = parseOptions(args, { json: { type: 'boolean' } }, USAGE, [1, Infinity]);
  const paths: object[] = [];
  let failures = 0;
  const skip = (place: string, error: unknown): undefined => {
    complain(`${place}: ${messageOf(error)}\n`);
    return void failures++;
  };
  const answers = await Promise.allSettled(hosts.map(portalsOf));
  const refusals = answers.flatMap((answer) => (answer.status === 'rejected' ? [answer.reason as Error] : []));
  if (refusals.length === hosts.length) throw refusals[0]!;
  for (const refusal of refusals) skip('dmstack', refusal);
  const portals = new Map(answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : [])));
  for (const [address, { login, parameters }] of portals) {
    const disks = await discoverDisks(login, TIMING, (lun, error) => skip(`${address}/${lun}`, error)).catch(
      (error: unknown) => skip(address, error),
    );
    for (const { lun, size, identity } of disks ?? []) {
      const [name, uri] = [`sd${letters(paths.length)}`, `${address}/${lun}${parameters}`];
      paths.push({ name, uri, size, ...identity });
      if (values.json) continue;
      print(`; ${identity.vendor} ${identity.product}, ${formatSize(size)}, WWID ${identity.wwid}\n`);
      print(`[path.${name}]\nuri = ${uri}\n\n`);
    }
  }
  if (values.json) printJson(paths);
  if (paths.length + failures === 0) complain('The array shows this initiator no disks.\n');
  return Number(failures > 0);
};
