import { codeOf } from '../../../../core/runtime/errors.js';
import { type Folder, locateFolder } from '../../../system/site/folder.js';
import { type Command, print, wantsHelp } from '../../terminal/io.js';
import { runRemoteTool } from '../../terminal/remote-tool.js';

const USAGE = `Usage: dmstack multipath [-v LEVEL] [OPTION] [DEVICE]

DEVICE is a path, a map or a WWID. Without an option, it makes the maps that are missing.

  -l, -ll  List maps; -ll adds priorities and checker states
  -f, -F   Remove one map, or all that are unused; -R N tries N more times
  -r       Read the configuration again, and reload every map
  -d       Show the maps that would be made
  -t, -T   Print the configuration: all of it, or what applies to these paths
  -c, -C   Is the device a multipath path? Has the map a usable path?
  -u, -U   The same, as udev asks
  -p       Group the paths by this policy, until the next reconfigure
  -a, -w   Add the device's WWID to the wwids file, or remove it
  -W       Reset the wwids file to the present maps
  -v       0 prints nothing, 1 only names, 2 the topology

Example: dmstack multipath -ll
`;

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  try {
    return await runRemoteTool(dir, 'multipath', args);
  } catch (error) {
    if (codeOf(error) !== 'ECONNREFUSED' || !args.includes('-t')) throw error;
    return print(await configWithoutDaemon(locateFolder(dir)));
  }
};

async function configWithoutDaemon(folder: Folder): Promise<string> {
  const [{ readSetup }, { dumpConfiguration, printDump }, { placeNameFile }, { hostFiles }] = await Promise.all([
    import('../../../system/site/config-files.js'),
    import('../../../../conf/settings/dump.js'),
    import('../../../multipath/monitor/index.js'),
    import('../../../system/site/files.js'),
  ]);
  const { configuration } = await readSetup(folder);
  const dump = dumpConfiguration(configuration);
  for (const name of ['bindings', 'wwids'] as const)
    dump.defaults[`${name}_file`] = (await placeNameFile(name, configuration, folder.state, hostFiles)).file;
  return printDump(dump);
}
