import { formatSize } from '../../../../conf/text/sizes.js';
import { messageOf } from '../../../../core/runtime/errors.js';
import { type Command, complain, parseOptions, print, printJson, wantsHelp } from '../../terminal/io.js';
import { letters } from '../../../system/text/text.js';
import { portalsOf } from './portals.js';

const USAGE = `Usage: dmstack discover [--json] [USER:SECRET@]HOST[:PORT][?PARAMETERS]...
       dmstack discover [--json] nvme+tcp://HOST[:PORT][?PARAMETERS]...

Lists the disks of an iSCSI or NVMe/TCP array as sections for stack.ini: one path for each port and disk.
Some arrays, such as tgt and Linux's NVMe target, name only the port that is asked; give each of theirs.
PARAMETERS are those of the disks' URIs, such as secrets=FILE or hostnqn=NQN. A secret is left out of the output.
An NVMe discovery controller is asked on port 8009 unless another is given.

Example: dmstack discover 192.0.2.7 192.0.2.8 >> stack.ini
`;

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
  for (const [address, { list, parameters }] of portals) {
    const disks = await list((lun, error) => skip(`${address}/${lun}`, error)).catch((error: unknown) =>
      skip(address, error),
    );
    for (const { lun, size, identity } of disks ?? []) {
      const name = `sd${letters(paths.length)}`;
      const uri = `${address}/${lun}${parameters}`;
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
