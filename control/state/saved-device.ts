// What `tables/MINOR.json` holds. Its lines name devices in ways that outlast their numbers.
import { createHash } from 'node:crypto';
import { isAbsolute } from 'node:path';
import { EVERYTHING } from '../../core/block/overlay.js';
import { parseUuid } from '../../core/formats/lvm/index.js';
import {
  type Entry,
  type Intent,
  isClaim,
  type KnownLine,
  lastingName,
  MappedDevice,
  type Mapper,
  StandIn,
  type Table,
  type TableLine,
  type TableRequest,
} from '../../core/mapper/index.js';
import { NotOurs, StackError } from '../../core/runtime/errors.js';
import { escapeWord } from '../../core/target-api/arguments.js';
import { exportNameOf, isDiskDevice } from '../../core/target-api/disk-names.js';
import { isUri } from '../../core/transports/index.js';
import { formerKnowledge } from './earlier-records.js';

export const MAPPED_PREFIX = '/dev/mapper/';
const DEVICE_NUMBER = /(?<=^|\s|meta_device:)\d+:\d+(?!\S)/g;

export interface SavedLower {
  /** A file, a URI, a path or `/dev/mapper/NAME`. */
  source: string;
  uuid?: string | undefined;
  identity?: string | undefined;
  /** Set once that device has been given up: the digest of its table. A device that takes its name must have the same. */
  formerTable?: string | undefined;
  /** The ranges of it that the table owns, and that have no header to show if another has written there. */
  owned?: [start: number, end: number][] | undefined;
}

export interface SavedTable {
  readOnly: boolean;
  /** By the numbers that `lines` use. */
  devices: Record<string, SavedLower>;
  lines: TableLine[];
  /** Why only its user can bring it back. Such a table has no lines. */
  lostBecause?: string | undefined;
  /** Set if it has crossed a restart in memory, with keys: what its file has as `lostBecause`. */
  unsavedBecause?: string | undefined;
  /** For each line, what messages have set. */
  settings?: unknown[] | undefined;
  /** In records of earlier releases: what each line knew of its disks. */
  identities?: (string | null)[] | undefined;
}

/** What lets one write stand for a change to several files. */
export interface Notes {
  /** Records of devices above may still use this name. */
  formerName?: string | undefined;
  /** The minor of a device of this name that never came back, whose file may still be there. */
  replaces?: number | undefined;
}

export interface SavedDevice extends SavedTable, Notes {
  name: string;
  uuid: string;
  minor: number;
  /** Set once it has been renamed. */
  firstName?: string | undefined;
  inactive?: SavedTable | undefined;
  suspended?: true | undefined;
  deferredRemove?: true | undefined;
  /** Another program has put the record here. */
  isCopy?: true | undefined;
  /** Its operator has said that whatever is on its disks now is right. */
  isAccepted?: true | undefined;
}

/** Something that it needs is not there, and may still come. */
export class NotYet extends StackError {
  constructor(message: string) {
    super('EAGAIN', message);
  }
}

/** What the record said of each member that is away. */
export const awayLowers = new WeakMap<StandIn, SavedLower>();

export function describeLower(entry: Entry): SavedLower {
  if (entry instanceof StandIn) return awayLowers.get(entry)!;
  const mapped = entry.device instanceof MappedDevice ? entry.device : undefined;
  return { source: entry.source(), uuid: mapped?.uuid || undefined, identity: mapped?.identity };
}

/** Only memory may hold a table with keys. */
export type Medium = 'file' | 'memory';

export function describeTable(table: Table, medium: Medium): SavedTable {
  const devices = new Map<string, SavedLower>(
    [...table.dependencies].map(([number, entry]) => [number, { ...describeLower(entry), owned: undefined }]),
  );
  for (const { uses } of table.segments) {
    const claims = uses.filter(isClaim);
    // A line that owns one range has its header there.
    for (const { use, lower, start, end } of claims.length > 1 ? claims : [])
      if (use !== 'metadata') (devices.get(lower.number)!.owned ??= []).push([start, Math.min(end, EVERYTHING.end)]);
  }
  const settings = table.targets.map((target) => target.settings?.() ?? null);
  const inFile = table.targets.map((target) => target.saved?.() ?? target.table());
  const forms = medium === 'file' ? inFile : inFile.map((form) => (typeof form === 'object' && form.inMemory) || form);
  const lossIn = (all: typeof forms): string | undefined => all.find((form) => typeof form !== 'string')?.lostBecause;
  const lostBecause = lossIn(forms);
  return {
    readOnly: table.readOnly,
    devices: Object.fromEntries(devices),
    lines: lostBecause ? [] : table.lines('table').map((line, i) => ({ ...line, parameters: forms[i] as string })),
    lostBecause,
    unsavedBecause: lostBecause ? undefined : lossIn(inFile),
    settings: settings.some((some) => some !== null) ? settings : undefined,
  };
}

/** LVM loads a table into a new device, and makes it live only after its commit. So that is saved with no live table. */
export function isSavedBare(uuid: string): boolean {
  return parseUuid(uuid) !== undefined;
}

export function isBare({ lines, lostBecause }: SavedDevice): boolean {
  return lines.length === 0 && !lostBecause;
}

export function describeDevice(
  device: MappedDevice,
  change: Partial<Intent> = {},
  medium: Medium = 'file',
): SavedDevice | undefined {
  const { name, uuid, live, inactive, staysSuspended, removeWhenClosed, removed } = { ...device, ...change };
  if (removed || !(live ?? isSavedBare(uuid))) return undefined;
  return {
    name,
    uuid,
    minor: device.minor,
    ...(live ? describeTable(live, medium) : { readOnly: false, devices: {}, lines: [] }),
    inactive: inactive && describeTable(inactive, medium),
    suspended: staysSuspended || undefined,
    deferredRemove: removeWhenClosed || undefined,
  };
}

export function isSound(saved: SavedDevice, key: string): boolean {
  const isTable = ({ devices, lines }: SavedTable): boolean =>
    Object.values(devices).every(({ source }) => typeof source === 'string') &&
    lines.every(({ parameters }) => typeof parameters === 'string');
  return String(saved.minor) === key && typeof saved.name === 'string' && tablesOf(saved).every(isTable);
}

export function tablesOf(saved: SavedDevice): SavedTable[] {
  return saved.inactive ? [saved, saved.inactive] : [saved];
}

export function lowersOf(table: SavedTable | undefined): SavedLower[] {
  return table && !table.lostBecause ? Object.values(table.devices) : [];
}

/** The origins that lines of these types name. */
export function originsOf({ lines, devices }: SavedTable, types: string[]): SavedLower[] {
  return lines.flatMap(({ type, parameters }) =>
    types.includes(type) ? (devices[parameters.split(' ', 1)[0]!] ?? []) : [],
  );
}

export function isSameLower(one: SavedLower, other: SavedLower): boolean {
  return one.uuid && other.uuid ? one.uuid === other.uuid : one.source === other.source;
}

export function isPathName(source: string): boolean {
  return !isAbsolute(source) && !isUri(source);
}

/** A map may have been given another alias since, and its old one may now be another disk's. */
export function mappedLower(mapper: Mapper, { source, uuid }: SavedLower): MappedDevice | undefined {
  if (!source.startsWith(MAPPED_PREFIX)) return undefined;
  return uuid ? mapper.withUuid(uuid) : mapper.named(source.slice(MAPPED_PREFIX.length));
}

/** Equal for two tables that lead to the same data, whatever their devices' numbers and their own length. */
export function digestOf({ lines, devices }: SavedTable): string {
  const nameOf = (number: string): string => (devices[number] ? lastingName(devices[number]) : number);
  const words = lines.map(({ start, type, parameters }) => [start, type, parameters.replace(DEVICE_NUMBER, nameOf)]);
  return createHash('sha256').update(JSON.stringify(words)).digest('hex');
}

/** Whether the device was given up, and one with another table now has its name. */
export function isNameReused(mapper: Mapper, lower: SavedLower): boolean {
  const table = lower.formerTable === undefined ? undefined : mappedLower(mapper, lower)?.live;
  return !!table && digestOf(describeTable(table, 'file')) !== lower.formerTable;
}

/** If it is open. */
export function openLower(mapper: Mapper, lower: SavedLower): Entry | undefined {
  const { registry } = mapper;
  const mapped = mappedLower(mapper, lower);
  if (lower.source.startsWith(MAPPED_PREFIX)) return mapped && registry.withName(MAPPED_PREFIX + mapped.name);
  return registry.withName(lower.source) ?? registry.entries().find((entry) => entry.source() === lower.source);
}

/** What a table must call the device now. */
export function presentName(mapper: Mapper, lower: SavedLower, mustBeSame: boolean): string {
  const { source, identity } = lower;
  if (isPathName(source) && !mapper.registry.withName(source)?.device.size)
    throw new NotYet(`the path ${source} is not connected`);
  if (!source.startsWith(MAPPED_PREFIX)) return source;
  const device = mappedLower(mapper, lower);
  const isUsable = device && (device.live ?? (!mustBeSame && isSavedBare(device.uuid)));
  const namesake = device ? undefined : mapper.named(source.slice(MAPPED_PREFIX.length));
  if (namesake && isDiskDevice(namesake))
    throw new NotYet(`${exportNameOf(namesake)} was rolled back or replaced since this table was saved`);
  if (!isUsable) throw new NotYet(`${source} does not exist`);
  if (mustBeSame && identity?.startsWith('volume') && device.identity && device.identity !== identity)
    throw new NotOurs(`${source} was the ${identity}, and is now the ${device.identity}`);
  if (mustBeSame && isNameReused(mapper, lower))
    throw new NotOurs(`${source} was given up, and the device that now has its name has another table`);
  return MAPPED_PREFIX + device.name;
}

function knownLines(saved: SavedDevice): KnownLine[] {
  const { lines, settings, identities, isAccepted, isCopy } = saved;
  return lines.map(({ type }, i) => ({
    ...formerKnowledge(type, identities?.[i] ?? undefined),
    ...(settings && { settings: settings[i] ?? undefined }),
    isAccepted,
    isCopy: isCopy && !isAccepted,
  }));
}

/** The table of a device was live, and must find what it had before. `lowers` has each device by the name that the request gives it. */
export function requestFor(
  mapper: Mapper,
  table: SavedTable | SavedDevice,
  mayLack?: (error: Error) => boolean,
): TableRequest & { lowers: Map<string, SavedLower> } {
  const live = 'minor' in table ? table : undefined;
  const mustBeSame = !!live && !live.isAccepted;
  const missing = new Map<string, Error>();
  const nameOf = (number: string, lower: SavedLower): string => {
    try {
      return presentName(mapper, lower, mustBeSame);
    } catch (error) {
      if (!mayLack?.(error as Error)) throw error;
      // Its old name may be another device's by now.
      missing.set(`absent-${number}`, error as Error);
      return `absent-${number}`;
    }
  };
  const names = new Map(Object.entries(table.devices).map(([number, lower]) => [number, nameOf(number, lower)]));
  const restore = (parameters: string): string =>
    parameters.replace(DEVICE_NUMBER, (number) => (names.has(number) ? escapeWord(names.get(number)!) : number));
  return {
    lines: table.lines.map((line) => ({ ...line, parameters: restore(line.parameters) })),
    readOnly: table.readOnly,
    folder: '/',
    lowers: new Map([...names].map(([number, name]) => [name, table.devices[number]!])),
    saved: {
      numbers: new Map([...names].map(([number, name]) => [name, number])),
      lines: live && knownLines(live),
      lastingNames: new Map([...names].map(([number, name]) => [name, lastingName(table.devices[number]!)])),
      missing,
      mayLack,
    },
  };
}
