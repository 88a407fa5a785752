// `dmsetup info -c`.
import { MAPPED_MAJOR } from '../../../../core/target-api/names.js';
import type { DeviceInfo } from '../../../ioctl/client/client.js';
import { type DeviceNumber, formatNumber } from '../../../ioctl/codec/header.js';
import { print } from '../../terminal/io.js';
import { type Invocation, UsageError } from './invocation.js';
import { parseSelection } from './selection.js';

type Cell = string | number;
type Getter = (device: DeviceInfo, call: Invocation) => Cell | Promise<Cell>;
type Field = [heading: string, minWidth: number, get: Getter];

const DEFAULT_FIELDS = 'name,major,minor,attr,open,segments,events,uuid';

const NUMERIC_FIELDS = [
  'read_ahead',
  'major',
  'minor',
  'open',
  'segments',
  'events',
  'device_count',
  'device_ref_count',
];
const NAME_FIELDS = ['name', 'subsystem', 'vg_name', 'lv_name', 'lv_layer'];

const below = ({ name }: DeviceInfo, { dm }: Invocation): Promise<DeviceNumber[]> => dm.deps(name);

const allDependencies = new WeakMap<Invocation, Promise<{ upper: DeviceNumber; lowers: DeviceNumber[] }[]>>();

async function above(device: DeviceInfo, call: Invocation): Promise<DeviceNumber[]> {
  const { dm } = call;
  const load = async (): NonNullable<ReturnType<typeof allDependencies.get>> => {
    const all = [];
    for (const upper of await dm.list()) all.push({ upper, lowers: await dm.deps(upper.name) });
    return all;
  };
  if (!allDependencies.has(call)) allDependencies.set(call, load());
  return (await allDependencies.get(call)!)
    .filter(({ lowers }) => lowers.map(formatNumber).includes(formatNumber(device)))
    .map(({ upper }) => upper);
}

function related(
  find: typeof below,
  describe: (device: DeviceNumber, call: Invocation) => string | Promise<string>,
): Getter {
  return async (device, call) =>
    (await Promise.all((await find(device, call)).map(async (other) => describe(other, call)))).filter(Boolean).join();
}

async function mappedName({ major, minor }: DeviceNumber, call: Invocation): Promise<string> {
  return major === MAPPED_MAJOR ? call.decode((await call.dm.info({ major, minor })).name) : '';
}

function attributes({ hasLiveTable, hasInactiveTable, suspended, readOnly }: DeviceInfo): string {
  return `${hasLiveTable ? 'L' : '-'}${hasInactiveTable ? 'I' : '-'}${suspended ? 's' : '-'}${readOnly ? 'r' : 'w'}`;
}

/** LVM doubles each dash inside the parts of a name. */
function lvmPart(index: number): Getter {
  return ({ name, uuid }, call) => {
    const parts = /^((?:[^-]|--)*)-?((?:[^-]|--)*)-?(.*)$/s.exec(call.decode(name))!;
    return uuid.startsWith('LVM-') ? parts[index]!.replaceAll('--', '-') : '';
  };
}

const FIELDS: Record<string, Field> = {
  name: ['Name', 16, ({ name }, call) => call.decode(name)],
  mangled_name: ['MangledName', 16, ({ name }) => name],
  unmangled_name: ['UnmangledName', 16, ({ name }, call) => call.decode(name)],
  uuid: ['UUID', 32, ({ uuid }, call) => call.decode(uuid)],
  mangled_uuid: ['MangledUUID', 32, ({ uuid }) => uuid],
  unmangled_uuid: ['UnmangledUUID', 32, ({ uuid }, call) => call.decode(uuid)],
  read_ahead: ['RAhead', 6, () => 0],
  blkdevname: ['BlkDevName', 16, ({ minor }) => `dm-${minor}`],
  attr: ['Stat', 4, attributes],
  tables_loaded: [
    'Tables',
    6,
    ({ hasLiveTable, hasInactiveTable }) =>
      hasLiveTable ? (hasInactiveTable ? 'Both' : 'Live') : hasInactiveTable ? 'Inactive' : 'None',
  ],
  suspended: ['Suspended', 9, ({ suspended }) => (suspended ? 'Suspended' : 'Active')],
  readonly: ['Read-only', 9, ({ readOnly }) => (readOnly ? 'Read-only' : 'Writeable')],
  devno: ['DevNo', 5, formatNumber],
  major: ['Maj', 3, ({ major }) => major],
  minor: ['Min', 3, ({ minor }) => minor],
  open: ['Open', 4, ({ openCount }) => openCount],
  segments: ['Targ', 4, ({ targetCount }) => targetCount],
  events: ['Event', 6, ({ eventNumber }) => eventNumber],
  device_count: ['#Devs', 5, async (device, call) => (await below(device, call)).length],
  devs_used: ['DevNamesUsed', 16, related(below, mappedName)],
  devnos_used: ['DevNosUsed', 16, related(below, formatNumber)],
  blkdevs_used: ['BlkDevNamesUsed', 16, related(below, (device, { dm }) => dm.kernelName(device))],
  device_ref_count: ['#Refs', 5, async (device, call) => (await above(device, call)).length],
  names_using_dev: ['RefNames', 8, related(above, mappedName)],
  devnos_using_dev: ['RefDevNos', 9, related(above, formatNumber)],
  subsystem: ['Subsys', 6, ({ uuid }) => /^([^-]*)-/.exec(uuid)?.[1] ?? ''],
  vg_name: ['VG', 4, lvmPart(1)],
  lv_name: ['LV', 4, lvmPart(2)],
  lv_layer: ['LVLayer', 7, lvmPart(3)],
  selected: ['Selected', 8, async (device, call) => Number((await selection(call, [device]))[0])],
};

function fieldNamed(name: string): Field {
  if (Object.hasOwn(FIELDS, name.toLowerCase())) return FIELDS[name.toLowerCase()]!;
  throw new UsageError(`Unrecognised field: ${name}\nThe fields are: ${Object.keys(FIELDS).join(', ')}`);
}

async function sorted(call: Invocation, devices: readonly DeviceInfo[]): Promise<DeviceInfo[]> {
  const keys = (call.options.sort?.split(',') ?? []).map((key) => ({
    get: fieldNamed(key.replace(/^[+-]/, ''))[2],
    sign: key.startsWith('-') ? -1 : 1,
  }));
  const rows = await cellsOf(
    call,
    devices,
    keys.map(({ get }) => get),
  );
  const compare = (one: number, other: number): number => {
    const at = keys.findIndex((_, key) => rows[one]![key] !== rows[other]![key]);
    return at < 0 ? 0 : keys[at]!.sign * (rows[one]![at]! < rows[other]![at]! ? -1 : 1);
  };
  return [...devices.keys()].sort(compare).map((index) => devices[index]!);
}

async function cellsOf(call: Invocation, devices: readonly DeviceInfo[], getters: Getter[]): Promise<Cell[][]> {
  const rows: Cell[][] = [];
  for (const device of devices) rows.push(await Promise.all(getters.map(async (get) => get(device, call))));
  return rows;
}

/** Whether each device passes --select. */
export async function selection(call: Invocation, devices: readonly DeviceInfo[]): Promise<boolean[]> {
  const text = call.options.select ?? '';
  const isNumeric = (name: string): boolean => {
    if (name === 'selected') throw new UsageError('The field "selected" cannot be part of a selection.');
    return fieldNamed(name) && NUMERIC_FIELDS.includes(name);
  };
  const { fields, passes } = parseSelection(text, isNumeric);
  const rows = await cellsOf(
    call,
    devices,
    fields.map((name) => fieldNamed(name)[2]),
  );
  return rows.map((row) => passes((name) => row[fields.indexOf(name)]!));
}

export async function splitName(call: Invocation): Promise<void> {
  const name = call.takeWord('a name');
  const subsystem = call.words.shift() ?? 'LVM';
  call.finish();
  const device = { name, uuid: `${subsystem}-` } as DeviceInfo;
  const others = call.options.options?.split(',').filter((field) => !NAME_FIELDS.includes(field.toLowerCase())) ?? [];
  if (others.length > 0) throw new UsageError(`splitname has no field ${others[0]}; use ${NAME_FIELDS.join(', ')}.`);
  print(await formatColumns(call, [device], 'vg_name,lv_name,lv_layer'));
}

export async function formatColumns(
  call: Invocation,
  all: readonly DeviceInfo[],
  usual = DEFAULT_FIELDS,
): Promise<string> {
  const { options: wanted = usual, noheadings, nameprefixes, unquoted, rows: transposed } = call.options;
  const separator = call.options.separator ?? (noheadings ? ':' : ' ');
  const names = wanted.replace(/^\+/, `${DEFAULT_FIELDS},`).split(',').filter(Boolean);
  const fields = names.map(fieldNamed);
  const isSelected = await selection(call, all);
  const devices = names.includes('selected') ? all : all.filter((_, i) => isSelected[i]);
  if (devices.length === 0) return '';
  const rows = await cellsOf(
    call,
    await sorted(call, devices),
    fields.map(([, , get]) => get),
  );
  const aligned = call.options.separator === undefined && !noheadings && !nameprefixes && !transposed;
  const widths = fields.map(([, minWidth], i) =>
    aligned ? rows.reduce((widest, row) => Math.max(widest, String(row[i]).length), minWidth) : 0,
  );
  const quote = unquoted ? '' : "'";
  const show = (cell: Cell, i: number): string => {
    if (nameprefixes) return `DM_${names[i]!.toUpperCase()}=${quote}${cell}${quote}`;
    return typeof cell === 'number' ? String(cell).padStart(widths[i]!) : cell.padEnd(widths[i]!);
  };
  const table = [
    ...(noheadings ? [] : [fields.map(([heading], i) => heading.padEnd(widths[i]!))]),
    ...rows.map((row) => row.map(show)),
  ];
  return (transposed ? fields.map((_, i) => table.map((row) => row[i])) : table)
    .map((row) => `${row.join(separator)}\n`)
    .join('');
}
