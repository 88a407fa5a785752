import { didYouMean } from '../../../conf/diagnostic.js';
import { messageOf } from '../../../core/errors.js';
import { locateFolder } from '../../folder.js';
import { DeviceMapper, socketTransport } from '../../ioctl/client.js';
import { type Command, complain, print } from '../io.js';
import * as changes from './changes.js';
import { forEachDevice } from './changes.js';
import { Invocation, parseCommandLine, UsageError } from './invocation.js';
import * as queries from './queries.js';

const COMMANDS: Record<string, [usage: string, run: (call: Invocation) => Promise<void>]> = {
  create: ['NAME [-u UUID] [-m MINOR] [-r] [--notable | --table TABLE | FILE], or --concise [SPEC]', changes.create],
  remove: ['[--force] [--deferred] [--retry] DEVICE...', changes.remove],
  remove_all: ['[--force] [--deferred]', changes.removeAll],
  suspend: ['[--noflush] DEVICE...', forEachDevice(({ dm, options }, ref) => dm.suspend(ref, options))],
  resume: ['[--noflush] DEVICE...', forEachDevice(({ dm, options }, ref) => dm.resume(ref, options))],
  load: ['DEVICE [-r] [--table TABLE | FILE]', changes.load],
  reload: ['DEVICE [-r] [--table TABLE | FILE]', changes.load],
  clear: ['DEVICE', forEachDevice(({ dm }, ref) => dm.clear(ref))],
  rename: ['DEVICE [--setuuid] NEW', changes.rename],
  wipe_table: ['[--noflush] DEVICE...', changes.wipeTable],
  message: ['DEVICE SECTOR MESSAGE...', changes.message],
  wait: ['DEVICE [EVENT_NUMBER]', changes.wait],
  setgeometry: ['DEVICE CYLINDERS HEADS SECTORS START', changes.setGeometry],
  ls: ['[--target TYPE] [--tree] [-o OPTIONS]', queries.ls],
  info: [
    '[-c [-o FIELDS] [--sort FIELDS] [--separator TEXT] [--noheadings] [--nameprefixes] [--rows]] [DEVICE...]',
    queries.info,
  ],
  deps: ['[-o devno|devname|blkdevname] [DEVICE...]', queries.deps],
  status: ['[--target TYPE] [--inactive] [DEVICE...]', queries.tableOrStatus],
  table: ['[--target TYPE] [--inactive] [--concise] [--showkeys] [DEVICE...]', queries.tableOrStatus],
  targets: ['', queries.targets],
  'target-version': ['TYPE...', queries.targetVersion],
  version: ['', queries.version],
};

const USAGE = `Usage: dmstack dmsetup COMMAND [ARGUMENT...]

${Object.entries(COMMANDS)
  .map(([name, [usage]]) => `  ${`${name} ${usage}`.trim()}\n`)
  .join('')}
DEVICE is a name, -u UUID, or -j MAJOR -m MINOR. A table that is not given is read from standard input.
For anything else, run the real tool: dmstack exec dmsetup ...

Example: dmstack dmsetup create disk --table "0 2048 linear disk.img 0"
`;

export const run: Command = async (args, dir) => {
  const dm = new DeviceMapper(socketTransport(locateFolder(dir).controlSocket));
  try {
    const { values, positionals } = parseCommandLine(args);
    const [name = '', ...words] = values.version ? ['version'] : positionals;
    if (values.help || name === 'help') return print(USAGE);
    if (!name) throw new UsageError(`No command given.\n${USAGE.trimEnd()}`);
    if (!Object.hasOwn(COMMANDS, name)) {
      const fix = didYouMean(name, Object.keys(COMMANDS), '--help lists ours, and "dmstack exec dmsetup" has the rest');
      throw new UsageError(`Unknown or unsupported command "${name}"; ${fix}`);
    }
    return await COMMANDS[name]![1](new Invocation(dm, name, values, words));
  } catch (error) {
    const isUnknownOption = (error as { code?: string }).code === 'ERR_PARSE_ARGS_UNKNOWN_OPTION';
    complain(
      `${isUnknownOption ? `${messageOf(error).split('. ', 1)[0]}; "dmstack exec dmsetup" runs the real tool.` : messageOf(error)}\nCommand failed.\n`,
    );
    return 1;
  } finally {
    dm.close();
  }
};
