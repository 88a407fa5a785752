// One version of a volume group's metadata. Sizes and offsets are sectors, and ids have no dashes.
import { Damage } from '../../runtime/errors.js';
import { parseText, type Section } from './text.js';

export interface Segment {
  type: string;
  start: number;
  length: number;
  fields: Section;
}

export interface LogicalVolume {
  id: string;
  name: string;
  status: (string | number)[];
  segments: Segment[];
}

export interface Group {
  id: string;
  name: string;
  seqno: number;
  extentSize: number;
  isExported: boolean;
  /** Names the one host that may use it. Empty if any may. */
  systemId: string;
  /** By the names that segments use, such as `pv0`. */
  physical: Map<string, { id: string; firstExtentAt: number; isMissing: boolean }>;
  byName: Map<string, LogicalVolume>;
  byId: Map<string, LogicalVolume>;
  /** The segments that name each volume in a field, such as `origin`. */
  users: Map<string, Segment[]>;
}

export interface LvmUuid {
  group: string;
  volume: string;
  /** Such as `real` or `tpool`. It is empty for the device that has the volume's own name. */
  layer: string;
}

/** LVM keeps these names for the parts of other volumes. */
const INTERNAL_NAME = /-pvmove\d|_([rm]image|[rcti]meta|mlog|[ctv]data|cpool|cvol|(w?c|i)orig|vorigin|pmspare)/;

export function parseUuid(uuid: string | undefined): LvmUuid | undefined {
  const match = /^LVM-([\w!#]{32})([\w!#]{32})(?:-(.+))?$/.exec(uuid ?? '');
  return match ? { group: match[1]!, volume: match[2]!, layer: match[3] ?? '' } : undefined;
}

/** Whether LVM makes the device only for another to stand on. */
export function isInternal({ name, uuid }: { name: string; uuid: string }): boolean {
  return INTERNAL_NAME.test(name) || !['', 'pool'].includes(parseUuid(uuid)?.layer ?? '');
}

export function idOf(section: Section, key = 'id'): string | undefined {
  return section.text(key)?.replaceAll('-', '');
}

export function usersOf(group: Group, { name }: LogicalVolume, type: string, key: string): Segment[] {
  return (group.users.get(name) ?? []).filter((user) => user.type === type && user.fields.text(key) === name);
}

/** The volumes that get a copy of what is overwritten in this one. */
export function snapshotsOf(group: Group, volumeId: string): LogicalVolume[] {
  const origin = group.byId.get(volumeId);
  const segments = origin ? usersOf(group, origin, 'snapshot', 'origin') : [];
  return segments.flatMap(({ fields }) => group.byName.get(fields.text('cow_store') ?? '') ?? []);
}

function required<T>(value: T | undefined): T {
  if (value === undefined) throw new Damage("LVM's metadata lacks a field");
  return value;
}

function parseVolume(name: string, section: Section, extentSize: number): LogicalVolume {
  const segments = [...section.sections.values()].map((fields) => ({
    // Flags follow the type, so that an older LVM refuses the segment.
    type: required(fields.text('type')).split('+')[0]!,
    start: required(fields.number('start_extent')) * extentSize,
    length: required(fields.number('extent_count')) * extentSize,
    fields,
  }));
  segments.sort((one, other) => one.start - other.start);
  return { id: required(idOf(section)), name, status: section.list('status'), segments };
}

export function parseGroup(text: string): Group {
  const [name, section] = required([...parseText(text).sections][0]);
  const extentSize = required(section.number('extent_size'));
  const volumes = section.children('logical_volumes').map(([key, fields]) => parseVolume(key, fields, extentSize));
  const group: Group = {
    id: required(idOf(section)),
    name,
    seqno: required(section.number('seqno')),
    extentSize,
    isExported: section.list('status').includes('EXPORTED'),
    systemId: section.text('system_id') ?? '',
    physical: new Map(),
    byName: new Map(volumes.map((volume) => [volume.name, volume])),
    byId: new Map(volumes.map((volume) => [volume.id, volume])),
    users: new Map(),
  };
  for (const [key, fields] of section.children('physical_volumes'))
    group.physical.set(key, {
      id: required(idOf(fields)),
      firstExtentAt: required(fields.number('pe_start')),
      isMissing: [...fields.list('flags'), ...fields.list('status')].includes('MISSING'),
    });
  for (const segment of volumes.flatMap(({ segments }) => segments))
    for (const value of new Set(segment.fields.values.values())) {
      if (typeof value !== 'string' || !group.byName.has(value)) continue;
      if (!group.users.has(value)) group.users.set(value, []);
      group.users.get(value)!.push(segment);
    }
  return group;
}
