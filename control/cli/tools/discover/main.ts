import { formatSize } from '../../../../conf/text/sizes.js';
import { messageOf } from '../../../../core/runtime/errors.js';
import { nameOfRoute, portalFor, routesTo, uriOfDisk, withoutSecrets } from '../../../../core/transports/index.js';
import { locateFolder } from '../../../system/site/folder.js';
import { type Command, complain, parseOptions, print, printJson, wantsHelp } from '../../terminal/io.js';
import { disksBehind, TIMING } from './listing.js';
import { readNaming } from './naming.js';

const USAGE = `Usage: dmstack discover [--json] [USER:SECRET@]HOST[:PORT][?PARAMETERS]...
       dmstack discover [--json] nvme+tcp://HOST[:PORT][?PARAMETERS]...

Lists the disks of an iSCSI or NVMe/TCP array as sections for stack.ini: one path for each port and disk.
To use them all, and those that come later, give the same addresses as "portals" in a section [array.NAME] instead.
Some arrays, such as tgt and Linux's NVMe target, name only the port that is asked; give each of theirs.
PARAMETERS are those of the disks' URIs, such as secrets=FILE, hostnqn=NQN or interface=NAME. A secret is left out of the output.
An NVMe discovery controller is asked on port 8009 unless another is given.
If the output is added to a file, the paths that this has already are left out, and new ones get names that are free.

Example: dmstack discover 192.0.2.7 192.0.2.8 >> stack.ini
`;

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  const { values, positionals: hosts } = parseOptions(args, { json: { type: 'boolean' } }, USAGE, [1, Infinity]);
  const portals = hosts.map((host) => portalFor(host, process.cwd()));
  const naming = await readNaming(locateFolder(dir));
  const paths: object[] = [];
  let failures = 0;
  let repeats = 0;
  const skip = (place: string, error: unknown): undefined => {
    complain(`${place}: ${messageOf(error)}\n`);
    return void failures++;
  };
  const answers = await Promise.allSettled(portals.map((portal) => portal.listPorts(TIMING)));
  const refusals = answers.flatMap((answer) => (answer.status === 'rejected' ? [answer.reason as Error] : []));
  if (refusals.length === hosts.length) throw refusals[0]!;
  for (const refusal of refusals) skip('dmstack', refusal);
  const named = answers.map((answer, i) => [portals[i]!, answer.status === 'fulfilled' ? answer.value : []] as const);
  for (const route of routesTo(new Map(named))) {
    const [address = ''] = nameOfRoute(route).split('?', 1);
    const disks = await disksBehind(route, (lun, error) => skip(`${address}/${lun}`, error)).catch((error: unknown) =>
      skip(address, error),
    );
    for (const { lun, size, identity } of disks ?? []) {
      const uri = withoutSecrets(uriOfDisk(route, lun)).replace(/[?&]$/, '');
      if (!values.json && naming.isWritten(uri)) {
        repeats++;
        continue;
      }
      const name = naming.nameFor(uri);
      paths.push({ name, uri, size, ...identity });
      if (values.json) continue;
      const lead = paths.length === 1 ? naming.lead : '';
      print(`${lead}; ${identity.vendor} ${identity.product}, ${formatSize(size)}, WWID ${identity.wwid}\n`);
      print(`[path.${name}]\nuri = ${uri}\n\n`);
    }
  }
  if (values.json) printJson(paths);
  if (repeats > 0) complain(`The file has ${repeats} of the paths already.\n`);
  if (paths.length + repeats + failures === 0) complain('The array shows this initiator no disks.\n');
  return Number(failures > 0);
};
