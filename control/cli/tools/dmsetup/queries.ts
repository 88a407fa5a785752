// The commands that only look.
import { spawnSync } from 'node:child_process';
import type { TableLine } from '../../../../core/mapper/index.js';
import { at } from '../../../../core/runtime/errors.js';
import { MAPPED_MAJOR } from '../../../../core/target-api/names.js';
import { type DeviceInfo, type DeviceRef, IoctlError } from '../../../ioctl/client/client.js';
import { type DeviceNumber, formatNumber } from '../../../ioctl/codec/header.js';
import type { TargetVersion } from '../../../ioctl/codec/payloads.js';
import { formatLine } from '../../../ioctl/codec/table-text.js';
import { print } from '../../terminal/io.js';
import { formatColumns, selection } from './columns.js';
import { formatConcise } from './concise.js';
import { type Invocation, UsageError } from './invocation.js';
import { formatTree } from './tree.js';

const NO_DEVICES = 'No devices found\n';

/** Asks about the devices named, or all. `labelled` is set unless exactly one was named. */
async function gather<T>(call: Invocation, ask: (ref: DeviceRef, labelled: boolean) => Promise<T>): Promise<T[]> {
  const named = call.takeDevices();
  const refs = named.length > 0 ? named : (await call.dm.list()).map(({ name }) => name);
  const results: T[] = [];
  for (const ref of refs) {
    // One that is removed while we list is simply no longer there.
    const vanished = (error: unknown): T[] => {
      if (named.length === 0 && error instanceof IoctlError && error.code === 'ENXIO') return [];
      throw error;
    };
    results.push(
      ...(await call.on(
        ref,
        ask(ref, named.length !== 1 || call.selected !== undefined).then((result) => [result], vanished),
      )),
    );
  }
  return results;
}

async function show(call: Invocation, describe: (ref: DeviceRef, label: string) => Promise<string>): Promise<void> {
  const texts = await gather(call, (ref, labelled) => describe(ref, labelled ? `${call.decode(ref as string)}: ` : ''));
  print(texts.length === 0 ? NO_DEVICES : texts.join(''));
}

function longInfo(call: Invocation, device: DeviceInfo): string {
  const tables = [device.hasLiveTable && 'LIVE', device.hasInactiveTable && 'INACTIVE'].filter(Boolean);
  const rows = {
    Name: call.decode(device.name),
    State: `${device.suspended ? 'SUSPENDED' : 'ACTIVE'}${device.readOnly ? ' (READ-ONLY)' : ''}${device.deferredRemove ? ' (DEFERRED REMOVE)' : ''}`,
    ...(tables.length > 0 && { 'Read Ahead': 0 }),
    'Tables present': tables.join(' & ') || 'None',
    'Open count': device.openCount,
    'Event number': device.eventNumber,
    'Major, minor': `${device.major}, ${device.minor}`,
    'Number of targets': device.targetCount,
  };
  const lines = Object.entries(rows).map(([label, value]) => `${`${label}:`.padEnd(19)}${value}\n`);
  return `${lines.join('')}${device.uuid && `UUID: ${call.decode(device.uuid)}\n`}\n`;
}

export async function selectedNames(call: Invocation): Promise<string[]> {
  const devices = await gather(call, (ref) => call.dm.info(ref, call.options));
  const isSelected = await selection(call, devices);
  return devices.filter((_, i) => isSelected[i]).map(({ name }) => name);
}

/** There are no nodes to make. */
export async function requireDevices(call: Invocation): Promise<void> {
  await gather(call, (ref) => call.dm.info(ref));
}

export async function info(call: Invocation): Promise<void> {
  const { dm, options } = call;
  if (!options.columns && !options.C) return show(call, async (ref) => longInfo(call, await dm.info(ref, options)));
  const devices = await gather(call, (ref) => dm.info(ref, options));
  print(devices.length === 0 ? NO_DEVICES : await formatColumns(call, devices));
}

function withoutKey(line: TableLine): TableLine {
  const keys =
    line.type === 'crypt' ? /(?<= )\S+/ : line.type === 'integrity' && /(?<= (internal_hash|journal_mac):[^ :]+:)\S+/g;
  return keys ? { ...line, parameters: line.parameters.replace(keys, (key) => '0'.repeat(key.length)) } : line;
}

export async function tableOrStatus(call: Invocation): Promise<void> {
  const { dm, options } = call;
  const linesOf = async (ref: DeviceRef): Promise<TableLine[]> =>
    call.command === 'table'
      ? (await dm.table(ref, options)).map((line) => (options.showkeys ? line : withoutKey(line)))
      : dm.status(ref, options);
  if (options.concise) {
    const devices = await gather(call, async (ref) => ({
      table: (await linesOf(ref)).map(formatLine),
      ...(await dm.info(ref, options)),
    }));
    return print(
      devices.length === 0
        ? NO_DEVICES
        : `${formatConcise(devices.map((device) => ({ ...device, name: call.decode(device.name), uuid: call.decode(device.uuid) })))}\n`,
    );
  }
  await show(call, async (ref, label) => {
    const lines = (await linesOf(ref)).filter(({ type }) => type === (options.target ?? type)).map(formatLine);
    if (lines.length === 0 && options.target) return '';
    const heading = options.verbose ? longInfo(call, await dm.info(ref, options)) : '';
    return (
      heading +
      (lines.length > 0 ? lines : ['']).map((line) => `${heading ? '' : label}${line}\n`).join('') +
      (heading && label && '\n')
    );
  });
}

async function nameOf(call: Invocation, device: DeviceNumber, separator: string): Promise<string> {
  const style = call.options.options ?? 'devno';
  if (!['devno', 'devname', 'blkdevname'].includes(style))
    throw new UsageError(`Option not recognised: ${style}; use devno, devname or blkdevname.`);
  if (style === 'devno') return formatNumber(device).replace(':', separator);
  return style === 'devname' && device.major === MAPPED_MAJOR
    ? call.decode((await call.dm.info(device)).name)
    : call.dm.kernelName(device);
}

export function deps(call: Invocation): Promise<void> {
  return show(call, async (ref, label) => {
    const names = await Promise.all(
      (await call.dm.deps(ref, call.options)).map((device) => nameOf(call, device, ', ')),
    );
    return `${label}${names.length} dependencies\t:${names.map((name) => ` (${name})`).join('')}\n`;
  });
}

/** The command is split at spaces, and no shell sees it. */
function runOn(command: string, node: string): void {
  const [program = '', ...args] = command.split(' ').filter(Boolean);
  const { error } = spawnSync(program || 'true', [...args, node], { stdio: 'inherit' });
  if (error) throw at(program, error);
}

export async function ls(call: Invocation): Promise<void> {
  const { dm, options } = call;
  call.finish();
  const devices = await dm.list();
  if (devices.length === 0) return print(NO_DEVICES);
  if (options.tree) return print(await formatTree(call, devices));
  const lines: string[] = [];
  for (const device of devices) {
    if (options.target && !(await dm.table(device.name)).some(({ type }) => type === options.target)) continue;
    if (options.exec !== undefined) runOn(options.exec, `/dev/mapper/${device.name}`);
    else lines.push(`${call.decode(device.name)}\t(${await nameOf(call, device, options.target ? ', ' : ':')})\n`);
  }
  print(lines.join(''));
}

function printVersions(targets: readonly TargetVersion[]): void {
  print(targets.map(({ name, version }) => `${name.padEnd(16)} v${version.join('.')}\n`).join(''));
}

export async function targets(call: Invocation): Promise<void> {
  call.finish();
  printVersions(await call.dm.targets());
}

export async function targetVersion(call: Invocation): Promise<void> {
  for (const name of [call.takeWord('a target'), ...call.words])
    printVersions([await call.on(name, call.dm.targetVersion(name))]);
}

/** The library version is that of the dmsetup whose output ours follows. */
export async function version({ dm }: Invocation): Promise<void> {
  print('Library version:   1.02.185 (dmstack)\n');
  print(`Driver version:    ${(await dm.version()).join('.')}\n`);
}
