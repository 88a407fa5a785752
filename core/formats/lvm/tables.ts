// Whether LVM would load a table for a volume. Only what decides where the data lies is compared, and no tuning.
import {
  type Group,
  idOf,
  isInternal,
  type LogicalVolume,
  type LvmUuid,
  parseUuid,
  type Segment,
  usersOf,
} from './group.js';

export interface LoadedTable {
  name: string;
  uuid: string;
  readOnly: boolean;
  /** A suspended device may be about to get its new name. */
  isSuspended: boolean;
  /** LVM commits the growth of a pool's metadata some steps before it loads it. Set this unless the pool knows better. */
  mayLag: boolean;
  lines: readonly { start: number; length: number; type: string; parameters: string }[];
  /** The id of the physical or logical volume that a number in a line means. Nothing stands for any. */
  idOf(number: string): string | undefined;
}

interface Area {
  id: string | undefined;
  offset: number;
}

/** A line of a table, or a segment. What is left out is not compared. */
interface Mapping {
  type: string;
  length: number | undefined;
  areas: Area[];
  /** The size of a stripe, or the id of a thin device. */
  detail?: number | undefined;
}

const RAID_NAMES: Record<string, string> = {
  raid0_meta: 'raid0',
  raid5: 'raid5_ls',
  raid6: 'raid6_zr',
  raid10_near: 'raid10',
};
const NUMBER = /(?<=^|\s|meta_device:)\d+:\d+(?!\S)/g;

function raidName(type: string): string {
  return Object.hasOwn(RAID_NAMES, type) ? RAID_NAMES[type]! : type;
}

/** Two members with parity are copies in every layout, so LVM changes that layout without a reload. */
function arrayMapping(
  type: string,
  length: number | undefined,
  areas: Area[],
  stripeSize: number | undefined,
): Mapping {
  const isPair = /^raid[45]/.test(type) && areas.length === 4;
  return isPair ? { type: 'raid5', length, areas } : { type: raidName(type), length, areas, detail: stripeSize };
}

function pairsOf<T>(list: T[]): [T, T][] {
  return list.flatMap((first, i) => (i % 2 === 0 ? [[first, list[i + 1]!] as [T, T]] : []));
}

function stripes(length: number, areas: Area[], stripeSize: number | undefined): Mapping {
  return areas.length === 1
    ? { type: 'linear', length, areas }
    : { type: 'striped', length, areas, detail: stripeSize };
}

function mappingOfLine(table: LoadedTable, { type, length, parameters }: LoadedTable['lines'][number]): Mapping {
  const words = parameters.split(' ');
  const whole = (number: string): Area => ({ id: number === '-' ? undefined : table.idOf(number), offset: 0 });
  const areasIn = (list: string[]): Area[] =>
    pairsOf(list).map(([number, at]) => ({ ...whole(number), offset: Number(at) }));
  if (type === 'linear') return stripes(length, areasIn(words), undefined);
  if (type === 'striped') return stripes(length, areasIn(words.slice(2)), Number(words[1]));
  if (type === 'mirror') {
    const [count, ...legs] = words.slice(2 + Number(words[1]));
    const log = words[0] === 'disk' ? words[2]! : '-';
    return { type, length, areas: [whole(log), ...areasIn(legs.slice(0, 2 * Number(count)))] };
  }
  if (type === 'raid') {
    const areas = words.slice(3 + Number(words[1])).map(whole);
    return arrayMapping(words[0]!, length, areas, Number(words[2]));
  }
  const areas = (parameters.match(NUMBER) ?? []).map(whole);
  return { type, length, areas, detail: type === 'thin' ? Number(words[1]) : undefined };
}

/** LVM joins and splits neighbours in its metadata without a reload. */
function joined(mappings: Mapping[]): Mapping[] {
  const result: Mapping[] = [];
  for (const mapping of mappings) {
    const last = result.at(-1);
    const { type, length, areas, detail } = mapping;
    const goesOn =
      last?.type === type &&
      ['linear', 'striped', 'error', 'zero'].includes(type) &&
      last.detail === detail &&
      last.areas.length === areas.length &&
      last.areas.every(
        ({ id, offset }, i) => id === areas[i]!.id && offset + last.length! / areas.length === areas[i]!.offset,
      );
    if (goesOn) last.length! += length!;
    else result.push({ ...mapping });
  }
  return result;
}

/** The tables that one version of the metadata allows for one device. */
class Expectation {
  constructor(
    private readonly group: Group,
    private readonly volume: LogicalVolume,
    private readonly table: LoadedTable,
  ) {}

  /** Nothing, if it has a kind of segment that we do not know. */
  tables(layer: string): Mapping[][] | undefined {
    const { group, volume, table } = this;
    const length = volume.segments.reduce((sum, segment) => sum + segment.length, 0);
    const itself = this.whole(volume.name);
    if (layer === '') {
      const snapshots = usersOf(group, volume, 'snapshot', 'origin');
      const merging = snapshots.flatMap(({ fields }) => fields.text('merging_store') ?? []);
      // A merge begins only once nobody has the origin open.
      if (snapshots.length > 0)
        return [
          [{ type: 'snapshot-origin', length, areas: [itself] }],
          ...merging.map((store) => [{ type: 'snapshot-merge', length, areas: [itself, this.whole(store)] }]),
        ];
      const [snapshot] = ['cow_store', 'merging_store'].flatMap((key) => usersOf(group, volume, 'snapshot', key));
      if (snapshot)
        return [[{ type: 'snapshot', length: undefined, areas: [this.whole(snapshot.fields.text('origin')), itself] }]];
      if (!table.readOnly && usersOf(group, volume, 'thin', 'external_origin').length > 0) return [];
    }
    const mappings = volume.segments.map((segment) => this.mappingOf(segment));
    if (!mappings.every((mapping) => !!mapping)) return undefined;
    const [first] = mappings;
    const merges = usersOf(group, volume, 'thin', 'merge').map(({ fields }) => [
      { ...first!, detail: fields.number('device_id') },
    ]);
    const isPool = first?.type === 'thin-pool' || first?.type === 'vdo';
    const cover = [{ type: 'linear', length: isPool ? undefined : length, areas: [itself] }];
    return [joined(mappings), ...merges, cover, ...this.asStripes()];
  }

  /** On its way from stripes to an array, LVM commits a raid0 that it never loads. The data lies where it did. */
  private asStripes(): Mapping[][] {
    const { type, fields } = this.volume.segments[0] ?? {};
    if (!fields || raidName(type!) !== 'raid0') return [];
    const names = [...pairsOf(fields.list('raids')).map(([, image]) => image), ...fields.list('raid0_lvs')];
    const images = names.map((name) => this.group.byName.get(String(name))?.segments ?? []);
    const mappings = (images[0] ?? []).map(({ length }, i) => {
      const areas = images.flatMap((segments) => this.areasIn(segments[i]?.fields.list('stripes') ?? []));
      return stripes(length * images.length, areas, fields.number('stripe_size'));
    });
    return [joined(mappings)];
  }

  private whole(name: string | number | undefined): Area {
    return { id: this.group.byName.get(String(name))?.id ?? '', offset: 0 };
  }

  private areasIn(list: (string | number)[]): Area[] {
    return pairsOf(list).map(([name, extent]) => {
      const physical = this.group.physical.get(String(name));
      const offset = (physical?.firstExtentAt ?? 0) + Number(extent) * this.group.extentSize;
      return { id: physical?.id ?? this.whole(name).id, offset };
    });
  }

  private mappingOf(segment: Segment): Mapping | undefined {
    const { type, length, fields } = segment;
    const named = (...keys: string[]): Area[] =>
      keys.filter((key) => fields.text(key)).map((key) => this.whole(fields.text(key)));
    if (type.startsWith('raid')) return this.arrayOf(segment);
    switch (type) {
      case 'linear':
      case 'striped':
        return stripes(length, this.areasIn(fields.list('stripes')), fields.number('stripe_size'));
      case 'error':
      case 'zero':
        return { type, length, areas: [] };
      case 'mirror':
        return this.mirrorOf(segment);
      case 'thin-pool':
        return { type, length, areas: named('metadata', 'pool') };
      case 'thin':
        return { type, length, areas: named('thin_pool', 'external_origin'), detail: fields.number('device_id') };
      case 'cache':
        return { type, length, areas: [...cachePartsOf(this.group, segment), ...named('origin')] };
      case 'cache-pool':
        return { type: 'linear', length: undefined, areas: named('metadata') };
      case 'writecache':
        return { type, length, areas: named('origin', 'writecache') };
      case 'integrity':
        return { type, length: undefined, areas: named('origin', 'meta_dev') };
      case 'vdo-pool':
        return { type: 'vdo', length: undefined, areas: named('data') };
      case 'vdo': {
        const pool = this.group.byName.get(fields.text('vdo_pool') ?? '');
        const header = pool?.segments[0]?.fields.number('header_size') ?? 0;
        const offset = header + (fields.number('vdo_offset') ?? 0) * this.group.extentSize;
        return { type: 'linear', length, areas: [{ id: pool?.id ?? '', offset }] };
      }
      default:
        return undefined;
    }
  }

  private arrayOf({ type, length, fields }: Segment): Mapping {
    const none: Area = { id: '', offset: 0 };
    const pairs = [...pairsOf(fields.list('raids')), ...fields.list('raid0_lvs').map((image) => [undefined, image])];
    const areas = pairs.flatMap(([metadata, image]) => {
      const status = this.group.byName.get(String(image))?.status ?? [];
      const isSplitOff = status.includes('VISIBLE') && !status.includes('WRITE');
      return isSplitOff ? [none, none] : [this.whole(metadata), this.whole(image)];
    });
    const detail = type === 'raid1' ? undefined : fields.number('stripe_size');
    return arrayMapping(type, fields.number('reshape_count') ? undefined : length, areas, detail);
  }

  /** A pvmove mirrors one segment at a time. Those before it have arrived, and those after it have not left. */
  private mirrorOf(segment: Segment): Mapping {
    const { length, fields } = segment;
    const legs = this.areasIn(fields.list('mirrors'));
    const hasArrived = (some: Segment): boolean =>
      some.fields.number('extents_moved') === some.fields.number('extent_count');
    if (this.volume.status.includes('PVMOVE') && hasArrived(segment)) return stripes(length, legs.slice(1), undefined);
    const isNotYet =
      this.volume.status.includes('PVMOVE') && this.volume.segments.find((some) => !hasArrived(some)) !== segment;
    if (isNotYet || legs.length === 1) return stripes(length, legs.slice(0, 1), undefined);
    return { type: 'mirror', length, areas: [this.whole(fields.text('mirror_log')), ...legs] };
  }
}

/** Its metadata and its data: two volumes of a cache pool, or two devices that LVM cuts out of one volume. */
function cachePartsOf(group: Group, { fields }: Segment): Area[] {
  const fast = group.byName.get(fields.text('cache_pool') ?? '');
  const pool = fast?.segments.find(({ type }) => type === 'cache-pool');
  return ['metadata', 'data'].map((part) => {
    const id = pool ? group.byName.get(pool.fields.text(part) ?? '')?.id : (idOf(fields, `${part}_id`) ?? fast?.id);
    return { id: id ?? '', offset: 0 };
  });
}

/** The table of such a device that is cut out, if this is one. */
function cutOut(group: Group, { volume, layer }: LvmUuid): Mapping[] | undefined {
  const index = ['cmeta', 'cdata'].indexOf(layer);
  if (index < 0) return undefined;
  const part = index === 0 ? 'metadata' : 'data';
  for (const segment of [...group.byId.values()].flatMap(({ segments }) => segments)) {
    const { type, fields } = segment;
    const offset = fields.number(`${part}_start`);
    if (type !== 'cache' || offset === undefined || cachePartsOf(group, segment)[index]!.id !== volume) continue;
    const id = group.byName.get(fields.text('cache_pool') ?? '')?.id ?? '';
    return [{ type: 'linear', length: fields.number(`${part}_len`), areas: [{ id, offset }] }];
  }
  return undefined;
}

function lengthOf(mappings: Mapping[]): number {
  return mappings.reduce((sum, { length }) => sum + (length ?? NaN), 0);
}

function cutTo(mappings: Mapping[], total: number): Mapping[] {
  let left = total;
  return mappings.flatMap((mapping) => {
    const length = Math.min(left, mapping.length ?? left);
    left -= length;
    return length > 0 ? { ...mapping, length } : [];
  });
}

function differenceOf(found: Mapping[], expected: Mapping[]): string | undefined {
  const kindsOf = (mappings: Mapping[]): string => [...new Set(mappings.map(({ type }) => type))].sort().join(' and ');
  const isSame = ({ type, length, areas, detail }: Mapping, other: Mapping): boolean =>
    type === other.type &&
    length === (other.length ?? length) &&
    detail === (other.detail ?? detail) &&
    areas.length === other.areas.length &&
    areas.every(
      ({ id, offset }, i) => id === undefined || (id === other.areas[i]!.id && offset === other.areas[i]!.offset),
    );
  if (found.length === expected.length && found.every((mapping, i) => isSame(mapping, expected[i]!))) return undefined;
  if (kindsOf(found) !== kindsOf(expected)) return `has it as ${kindsOf(expected)}, not as ${kindsOf(found)}`;
  if (lengthOf(found) !== lengthOf(expected) && !Number.isNaN(lengthOf(expected)))
    return `gives it ${lengthOf(expected)} sectors, not ${lengthOf(found)}`;
  return 'has its data in another place';
}

/** What the metadata says instead, worded to follow "LVM's metadata". Nothing, if it bears the table out. */
export function disagreement(group: Group, table: LoadedTable): string | undefined {
  const uuid = parseUuid(table.uuid)!;
  if (group.isExported) return 'has the group as exported';
  const found = joined(table.lines.map((line) => mappingOfLine(table, line)));
  const part = cutOut(group, uuid);
  if (part) return differenceOf(found, part);
  const volume = group.byId.get(uuid.volume);
  if (!volume) return 'no longer has that volume';
  if (found.every(({ type }) => type === 'error') || uuid.layer.startsWith('missing_')) return undefined;
  if (isInternal(table)) {
    // LVM empties a part that it has taken out, and only then removes its device.
    if (volume.segments.every(({ type }) => type === 'error')) return undefined;
  } else if (!table.isSuspended) {
    // The group's name is left out, because vgrename commits before it touches any device.
    const name = /^(?:[^-]|--)+-((?:[^-]|--)+)$/.exec(table.name)?.[1]!.replaceAll('--', '-');
    if (name !== undefined && name !== volume.name) return `calls that volume ${volume.name}`;
  }
  const allowed = new Expectation(group, volume, table).tables(uuid.layer);
  if (allowed?.[0] && table.mayLag && volume.name.includes('_tmeta')) allowed.push(cutTo(allowed[0], lengthOf(found)));
  const differences = allowed?.map((expected) => differenceOf(found, expected));
  if (!differences || differences.includes(undefined)) return undefined;
  return differences[0] ?? 'has it as the read-only origin of a thin volume';
}
