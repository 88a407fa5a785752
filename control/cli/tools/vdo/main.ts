import { formatSize } from '../../../../conf/text/sizes.js';
import type { ScrubStatus, VolumeStatistics } from '../../../../core/volume/index.js';
import { at, codeOf, invalid, StackError } from '../../../../core/runtime/errors.js';
import { DeviceMapper, socketTransport } from '../../../ioctl/client/client.js';
import { locateFolder } from '../../../system/site/folder.js';
import { type Command, complain, parseOptions, print, printJson, runSubcommand } from '../../terminal/io.js';
import { Progress } from '../../terminal/progress.js';
import { columns } from '../../../system/text/text.js';
import { compact } from './compact.js';
import { followWork, startWork, workClient } from './long-work.js';
import { describeReport, VDO_USAGE } from './text.js';

async function requireVolume(dm: DeviceMapper, given: string): Promise<string> {
  const name = given.replace(/^\/dev\/mapper\//, '');
  const [line] = await dm.table(name);
  if (line?.type !== 'vdo') throw invalid(`${name} is not a volume; "dmsetup ls --target vdo" lists them`);
  return name;
}

async function allVolumes(dm: DeviceMapper): Promise<string[]> {
  // A disk of Linux's dm-vdo has no statistics.
  const hasStatistics = (name: string): Promise<string> =>
    dm.message(name, 'config').then(
      () => name,
      (error: Error) => (codeOf(error) === 'ENOTSUP' ? Promise.reject(error) : name),
    );
  const checked = await Promise.allSettled(
    (await dm.list()).map(({ name }) => requireVolume(dm, name).then(hasStatistics)),
  );
  return checked.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
}

function summaryTable(volumes: [string, VolumeStatistics][]): string {
  const rows = volumes.map(
    ([name, { physicalBytes, physicalBytesUsed, availableBytes, logicalBytesUsed, savingPercent }]) => [
      name,
      ...[physicalBytes, physicalBytesUsed, availableBytes].map(formatSize),
      `${Math.round(100 * (1 - availableBytes / physicalBytes))}%`,
      logicalBytesUsed === 0 ? 'N/A' : `${savingPercent}%`,
      formatSize(logicalBytesUsed),
    ],
  );
  return columns(
    [['Device', 'Size', 'Used', 'Available', 'Use%', 'Space saving%', 'Logical used'], ...rows],
    [1, 2, 3, 4, 5, 6],
  );
}

function savingsTable(volumes: [string, VolumeStatistics][]): string {
  const rows = volumes.map(([name, { savedBytes }]) => [
    name,
    ...[savedBytes.deduplication, savedBytes.compression, savedBytes.packing, savedBytes.differences].map(formatSize),
  ]);
  return columns([['Saved by', 'Deduplication', 'Compression', 'Packing', 'Differences'], ...rows], [1, 2, 3, 4]);
}

function flatten(values: object, prefix = ''): string[][] {
  return Object.entries(values).flatMap(([name, value]: [string, unknown]) => {
    const words = prefix + name.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
    return typeof value === 'object' && value !== null
      ? flatten(value, `${words} `)
      : [[`  ${words}`, `: ${(value as string | null) ?? 'none'}`]];
  });
}

const COMMANDS: Record<string, Command> = {
  async stats(args, dir) {
    const options = {
      json: { type: 'boolean' },
      savings: { type: 'boolean' },
      verbose: { type: 'boolean', short: 'v' },
      'human-readable': { type: 'boolean' },
    } as const;
    const { values, positionals } = parseOptions(args, options, VDO_USAGE, [0, Infinity]);
    const dm = new DeviceMapper(socketTransport(locateFolder(dir).controlSocket));
    const names =
      positionals.length > 0
        ? await Promise.all(positionals.map((name) => requireVolume(dm, name)))
        : await allVolumes(dm);
    const volumes = await Promise.all(
      names.map(async (name): Promise<[string, VolumeStatistics]> => [
        name,
        JSON.parse((await dm.message(name, 'stats-json'))!) as VolumeStatistics,
      ]),
    );
    if (values.json) return printJson(positionals.length === 1 ? volumes[0]![1] : Object.fromEntries(volumes));
    print(
      values.verbose
        ? volumes.map(([name, statistics]) => `${name}:\n${columns(flatten(statistics))}`).join('')
        : (values.savings ? savingsTable : summaryTable)(volumes),
    );
    for (const [name, { readOnlyReason }] of volumes)
      if (readOnlyReason) complain(`${name} is read-only: ${readOnlyReason}\n`);
  },

  async scrub(args, dir) {
    const { values, positionals } = parseOptions(args, { json: { type: 'boolean' } }, VDO_USAGE, [1, 1]);
    const folder = locateFolder(dir);
    const dm = new DeviceMapper(socketTransport(folder.controlSocket));
    const name = await requireVolume(dm, positionals[0]!);
    const progress = new Progress('scrubbing');
    const statusOf = await startWork<ScrubStatus>(workClient(dm, folder), name, 'scrub');
    const status = await followWork(statusOf, progress, ({ blocksVerified }) => blocksVerified);
    const { error, problems, problemCount, lost, blocksVerified } = status;
    if (error) throw at(name, new StackError('EIO', `the scrub stopped early: ${error}`));
    if (values.json) printJson({ sound: problemCount === 0, problems, problemCount, lost, blocksVerified });
    else
      print(
        describeReport(
          name,
          status,
          'Writing a lost range anew heals it. For the rest, remove the device and run "dmstack vdo check --repair".',
        ),
      );
    return Number(problemCount > 0);
  },

  async compact(args, dir) {
    const { values, positionals } = parseOptions(args, { json: { type: 'boolean' } }, VDO_USAGE, [1, 1]);
    const folder = locateFolder(dir);
    const dm = new DeviceMapper(socketTransport(folder.controlSocket));
    await compact(workClient(dm, folder), await requireVolume(dm, positionals[0]!), values.json ?? false);
  },

  format: async (args, dir) => (await import('./offline.js')).format(args, dir),
  import: async (args, dir) => (await import('./import.js')).run(args, dir),
  estimate: async (args, dir) => (await import('./estimate.js')).run(args, dir),
  check: async (args, dir) => (await import('./offline.js')).check(args, dir),
};

export const run: Command = (args, dir) => runSubcommand(COMMANDS, VDO_USAGE, args, dir);
