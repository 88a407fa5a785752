import * as changes from './changes.js';
import { didYouMean } from '../../../../conf/text/diagnostic.js';
import { messageOf } from '../../../../core/runtime/errors.js';
import { DeviceMapper, socketTransport } from '../../../ioctl/client/client.js';
import { locateFolder } from '../../../system/site/folder.js';
import { type Command, complain, print } from '../../terminal/io.js';
import { forEachDevice } from './changes.js';
import { splitName } from './columns.js';
import { Invocation, parseCommandLine, UsageError } from './invocation.js';
import * as queries from './queries.js';
import { OptionError } from '../../../system/text/getopt.js';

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
  ls: ['[--target TYPE] [--tree] [-o OPTIONS] [--exec COMMAND]', queries.ls],
  info: [
    '[-c [-o FIELDS] [--sort FIELDS] [--separator TEXT] [--noheadings] [--nameprefixes] [--rows]] [DEVICE...]',
    queries.info,
  ],
  deps: ['[-o devno|devname|blkdevname] [DEVICE...]', queries.deps],
  status: ['[--target TYPE] [--inactive] [DEVICE...]', queries.tableOrStatus],
  table: ['[--target TYPE] [--inactive] [--concise] [--showkeys] [DEVICE...]', queries.tableOrStatus],
  splitname: ['NAME [SUBSYSTEM]', splitName],
  mknodes: ['[DEVICE...]', queries.requireDevices],
  targets: ['', queries.targets],
  'target-version': ['TYPE...', queries.targetVersion],
  version: ['', queries.version],
};

const SELECTING = ['info', 'table', 'status', 'deps', 'remove', 'suspend', 'resume', 'clear', 'wipe_table'];

const USAGE = `Usage: dmstack dmsetup COMMAND [ARGUMENT...]

${Object.entries(COMMANDS)
  .map(([name, [usage]]) => `  ${`${name} ${usage}`.trim()}\n`)
  .join('')}
DEVICE is a name, -u UUID, or -j MAJOR -m MINOR. -S SELECTION chooses devices by their fields, as in -S 'open=0 && name=~^vg'.
A table or a message that is not given is read from standard input, and so is the key of the message "key set -".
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
    const call = new Invocation(dm, name, values, words);
    if (values.select !== undefined) {
      if (!SELECTING.includes(name))
        throw new UsageError(`--select is not supported with ${name}; it goes with ${SELECTING.join(', ')}.`);
      if (name !== 'info' || !(values.columns ?? values.C)) call.selected = await queries.selectedNames(call);
      if (call.selected?.length === 0) return 0;
    }
    return await COMMANDS[name]![1](call);
  } catch (error) {
    const isAboutOptions = error instanceof OptionError;
    complain(`${messageOf(error)}\n${isAboutOptions ? "Couldn't process command line." : 'Command failed.'}\n`);
    return 1;
  } finally {
    dm.close();
  }
};
