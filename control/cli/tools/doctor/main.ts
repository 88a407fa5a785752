import { existsSync, statSync } from 'node:fs';
import net from 'node:net';
import { formatDiagnostic } from '../../../../conf/text/diagnostic.js';
import { defaultCodecs } from '../../../../core/volume/index.js';
import { settlesWithin, systemClock } from '../../../../core/runtime/environment.js';
import { messageOf } from '../../../../core/runtime/errors.js';
import { planTcp } from '../../../daemon/tcp-services.js';
import { missingParts } from '../../../system/host/missing-parts.js';
import { findProgram } from '../../../system/host/processes.js';
import type { Activity } from '../../../multipath/multipathd/activity.js';
import { ToolClient } from '../../../multipath/multipathd/protocol.js';
import { namespaceObstacle } from '../../../access/nodes/index.js';
import { isFault, readSetup } from '../../../system/site/config-files.js';
import { UBLK_CONTROL } from '../../../system/site/attachments.js';
import { type Folder, locateFolder } from '../../../system/site/folder.js';
import { requireShortEnough } from '../../../system/site/folder-lock.js';
import { type Command, parseOptions, print, printJson, wantsHelp } from '../../terminal/io.js';
import { VERSION } from '../../../system/text/version.js';
import { describeProblem, problemsOf, type StatusItem } from '../../../system/text/status.js';

const USAGE = `Usage: dmstack doctor [--json]

Reports the codecs, the tools found, the configuration, the sockets and, if the daemon runs, what is not well.
It changes nothing. It exits 1 if it finds a fault; what is only absent is a note.

Example: dmstack --dir ./site doctor
`;

const MAX_WAIT_MS = 5000;
const TOOLS = [
  ['nbdcopy', 'libnbd-bin', 'copying images in and out'],
  ['fusermount3', 'fuse3', 'dmstack mount'],
  ['fuse2fs', 'fuse2fs', 'ext4 without root'],
  ['qemu-img', 'qemu-utils', 'converting images'],
  ['dmsetup', 'dmsetup', 'dmstack exec dmsetup'],
  ['multipathd', 'multipath-tools', 'dmstack exec multipathd'],
] as const;

type Finding = [level: 'ok' | 'note' | 'fault', text: string];

async function installation(): Promise<Finding[]> {
  return [
    ['ok', `dmstack ${VERSION} on Node ${process.versions.node}`],
    ['ok', `codecs: ${defaultCodecs().description}`],
    ...(await missingParts()).map((part): Finding => ['note', part]),
  ];
}

function tools(): Finding[] {
  const programs = TOOLS.map(([name, from, use]): Finding => {
    const program = findProgram(name);
    return program ? ['ok', program] : ['note', `no ${name}, for ${use} (Debian package ${from})`];
  });
  const obstacle = namespaceObstacle();
  const nodes: Finding = obstacle
    ? ['note', `programs under dmstack exec can send commands, but cannot open devices: ${obstacle}`]
    : ['ok', 'programs under dmstack exec can open devices'];
  if (!existsSync('/dev/fuse')) programs.push(['note', 'no /dev/fuse, for dmstack mount']);
  if (!existsSync(UBLK_CONTROL))
    programs.push(['note', `no ${UBLK_CONTROL}; dmstack attach loads ublk_drv, or uses a loop device`]);
  return [...programs, nodes];
}

async function configuration(folder: Folder): Promise<Finding[]> {
  const { stack, warnings } = await readSetup(folder);
  await planTcp(stack.nbd, stack.metrics, folder.config);
  return [
    ...[folder.stackIni, folder.multipathConf].map((file): Finding =>
      existsSync(file) ? ['ok', file] : ['note', `no ${file}`],
    ),
    ...warnings.map((warning): Finding => [isFault(warning) ? 'fault' : 'note', formatDiagnostic(warning)]),
  ];
}

function answers(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const probe = net
      .connect(path, () => {
        probe.destroy();
        return resolve(true);
      })
      .on('error', () => resolve(false));
  });
}

async function sockets(folder: Folder): Promise<Finding[]> {
  requireShortEnough(folder.multipathdSocket);
  const paths = [folder.controlSocket, folder.multipathdSocket, folder.nbdSocket];
  const alive = await Promise.all(paths.map(answers));
  if (!alive.includes(true))
    return [['note', `no daemon listens in ${folder.sockets}; "dmstack up" or "dmstack daemon" starts one`]];
  const findings = paths.map((path, i): Finding =>
    alive[i] ? ['ok', path] : ['fault', `${path} does not answer; restart the daemon`],
  );
  if (statSync(folder.sockets).mode & 0o077)
    findings.push(['fault', `other users can enter ${folder.sockets}; chmod 700 it`]);
  return findings;
}

/** Scripts match the words that these faults begin with. */
function describeFault(item: StatusItem, { maps, volumes, pools }: Activity): string {
  const { kind, name, cause, next } = item;
  const path = maps.flatMap(({ groups }) => groups.flatMap(({ paths }) => paths)).find((other) => other.name === name);
  const volume = volumes.find((other) => other.name === name);
  const pool = pools.find((other) => other.name === name);
  const beginnings = [
    kind === 'path' && path && path.state !== 'active' && `the path ${name} has failed (${path.check})`,
    kind === 'volume' && !volume && `the volume ${name} is not running`,
    kind !== 'path' && volume?.readOnly && `the volume ${name} is read-only`,
    kind === 'device' && pool && !['rw', 'ro'].includes(pool.mode) && `the pool ${name} is in the mode ${pool.mode}`,
  ];
  const beginning = beginnings.find((text) => typeof text === 'string');
  return beginning ? `${beginning}; ${cause}; ${next}` : describeProblem(item);
}

async function running(folder: Folder): Promise<Finding[]> {
  if (!(await answers(folder.multipathdSocket))) return [];
  const client = new ToolClient(folder.multipathdSocket);
  const asking = client.run('activity', []);
  const answered = await settlesWithin(systemClock, MAX_WAIT_MS, asking).finally(() => client.close());
  if (!answered) return [['fault', 'the daemon does not answer; is it stopped?']];
  const activity = JSON.parse((await asking).stdout) as Activity;
  const { devices, maps, status } = activity;
  const paths = maps.flatMap(({ groups }) => groups.flatMap((group) => group.paths));
  const described = await readSetup(folder).then(
    ({ stack }) => stack.volumes,
    () => [], // The check of the files reports that.
  );
  const unknown = described.filter(({ name }) => !status.items.some(({ id }) => id === `volume:${name}`));
  return [
    ['ok', `devices: ${devices.length}, paths in maps: ${paths.length}`],
    ...problemsOf(status).map((item): Finding => ['fault', describeFault(item, activity)]),
    ...unknown.map(({ name }): Finding => ['fault', `the volume ${name} is not running; reconfigure the daemon`]),
  ];
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  const { json } = parseOptions(args, { json: { type: 'boolean' } }, USAGE).values;
  const report: { topic: string; level: Finding[0]; text: string }[] = [];
  for (const [topic, examine] of Object.entries({ installation, tools, configuration, sockets, running })) {
    const findings = await (async () => examine(locateFolder(dir)))().catch((error: unknown): Finding[] => [
      ['fault', messageOf(error)],
    ]);
    report.push(...findings.map(([level, text]) => ({ topic, level, text })));
    const lines = findings.map(
      ([level, text]) => `  ${level.padEnd(7)}${text.trimEnd().replaceAll('\n', `\n${' '.repeat(9)}`)}\n`,
    );
    if (!json && lines.length > 0) print(`${topic}\n${lines.join('')}`);
  }
  if (json) printJson(report);
  return Number(report.some(({ level }) => level === 'fault'));
};
