import {
  BUILT_IN_DEVICES,
  type Configuration,
  type Entry,
  type List,
  type Value,
} from '../../../conf/settings/configuration.js';
import { dumpConfiguration, dumpEntry, printDump } from '../../../conf/settings/dump.js';
import { deviceMatches } from '../../../conf/settings/resolve.js';
import type { Monitor, MultipathMap, Path } from '../monitor/index.js';
import {
  GROUP_WILDCARDS,
  type GroupView,
  lineFormatter,
  MAP_WILDCARDS,
  type MapView,
  PATH_WILDCARDS,
  type PathView,
  type Wildcards,
} from './wildcards.js';

/** Leaves out a map that is removed meanwhile. */
export async function viewsOf(maps: readonly MultipathMap[]): Promise<MapView[]> {
  const views = await Promise.allSettled(
    maps.map(async (map) => ({ map, info: await map.info(), status: await map.status() })),
  );
  return views.flatMap((view) => (view.status === 'fulfilled' ? [view.value] : []));
}

export function pathViews({ paths, maps }: Monitor): PathView[] {
  const viewOf = (path: Path): PathView => {
    const map = maps.of(path);
    const isLeftOut = map?.isLoadedByHand && path.tableState === undefined;
    return { path, map: isLeftOut ? undefined : map };
  };
  return paths.listed.filter((path) => path.isMonitored).map(viewOf);
}

export function listing<View>(table: Wildcards<View>, format: string, views: readonly View[], raw = false): string {
  if (views.length === 0) return '';
  const line = lineFormatter(table, format, raw ? [] : views, !raw);
  return (raw ? '' : line()) + views.map((view) => line(view)).join('');
}

function groupViews(view: MapView): GroupView[] {
  return view.map.groups.map((group, index) => ({ ...view, group, index }));
}

/** The tree of `multipath -ll`. Its columns fit `layout`, or else the map's own paths. */
export function topology(view: MapView, withAction: boolean, layout?: readonly PathView[]): string {
  const { map, unchecked } = view;
  const pathsOf = (paths: MultipathMap['paths'] | GroupView['group']): PathView[] =>
    paths.map((path) => ({ path, map, unchecked }));
  const title = `${withAction ? '%A: ' : ''}%n${map.label === map.wwid ? '' : ' (%w)'} %d %s\nsize=%S features='%f' hwhandler='%h' wp=%r`;
  const groupLine = lineFormatter(GROUP_WILDCARDS, "policy='%s' prio=%p status=%t");
  const pathLine = lineFormatter(PATH_WILDCARDS, '%i %d %D %t %T %o', layout ?? pathsOf(map.groups.flat()));
  const groups = groupViews(view).map((group, g, all) => {
    const [branch, trunk] = g === all.length - 1 ? ['`', ' '] : ['|', '|'];
    const paths = pathsOf(group.group).map(
      (path, p) => `${trunk} ${p === group.group.length - 1 ? '`' : '|'}- ${pathLine(path)}`,
    );
    return `${branch}-+- ${groupLine(group)}${paths.join('')}`;
  });
  return lineFormatter(MAP_WILDCARDS, title)(view) + groups.join('');
}

const MAP_FIELDS =
  'name:n uuid:w sysfs:d failback:F queueing:Q paths:N write_prot:r dm_st:t features:f hwhandler:h action:A ' +
  'path_faults:0 vend:v prod:p rev:e switch_grp:1 map_loads:2 total_q_time:3 q_timeouts:4';
const GROUP_FIELDS = 'selector:s pri:p dm_st:t marginal_st:M';
const PATH_FIELDS =
  'dev:d dev_t:D dm_st:t dev_st:o chk_st:T checker:c pri:p host_wwnn:N target_wwnn:n host_wwpn:R target_wwpn:r ' +
  'host_adapter:a lun_hex:L marginal_st:M';

/** Laid out as multipathd lays it out. */
function jsonObject<View>(
  table: Wildcards<View>,
  fields: string,
  view: View,
  depth: number,
  more: string[] = [],
): string {
  const pairs = fields.split(' ').map((field) => field.split(':') as [string, string]);
  const lines = [
    ...pairs.map(([name, letter]) => `"${name}" : ${JSON.stringify(table.get(letter)!.value(view))}`),
    ...more,
  ];
  return `{\n${lines.map((line) => '   '.repeat(depth + 1) + line).join(',\n')}\n${'   '.repeat(depth)}}`;
}

function mapJson(view: MapView): string {
  const groups = groupViews(view).map((group) => {
    const paths = group.group.map((path) => jsonObject(PATH_WILDCARDS, PATH_FIELDS, { path, map: view.map }, 3));
    return jsonObject(GROUP_WILDCARDS, GROUP_FIELDS, group, 2, [
      `"group" : ${group.index + 1}`,
      `"paths": [${paths.join(',')}]`,
    ]);
  });
  return jsonObject(MAP_WILDCARDS, MAP_FIELDS, view, 1, [`"path_groups": [${groups.join(',')}]`]);
}

export function json(views: MapView | MapView[]): string {
  const body = Array.isArray(views) ? `"maps": [${views.map(mapJson).join(',')}]` : `"map":${mapJson(views)}`;
  return `{\n   "major_version": 0,\n   "minor_version": 1,\n   ${body}\n}\n`;
}

export function checkerStates(views: readonly PathView[]): string {
  const counts = ['unchecked', 'down', 'up', 'ghost', 'delayed'].map(
    (state) => [state, views.filter(({ path }) => path.state === state).length] as const,
  );
  const lines = counts.filter(([, count]) => count > 0).map(([state, count]) => `${state.padEnd(20)}${count}\n`);
  return `path checker states:\n${lines.join('')}\npaths: ${views.length}\nbusy: False\n`;
}

export function wildcardList(): string {
  const section = (title: string, table: ReadonlyMap<string, { header: string }>): string =>
    `${title} format wildcards:\n${[...table].map(([letter, { header }]) => `%${letter}  ${header}\n`).join('')}`;
  return [
    section('multipath', MAP_WILDCARDS),
    section('path', PATH_WILDCARDS),
    section('pathgroup', GROUP_WILDCARDS),
  ].join('\n');
}

export function deviceList({ paths }: Monitor, otherKernelNames: readonly string[]): string {
  const lines = paths.listed.map(
    ({ name, blacklisted, isMonitored }) =>
      `${name}  devnode ${blacklisted ? 'blacklisted' : 'whitelisted'}, ${isMonitored ? '' : 'un'}monitored`,
  );
  const others = otherKernelNames.map((name) => `${name} devnode blacklisted, unmonitored`);
  return `available block devices:\n${[...lines, ...others].map((line) => `    ${line}\n`).join('')}`;
}

export function blacklistReport({ blacklist, blacklist_exceptions: exceptions }: Configuration): string {
  const describe = (rule: Value | Entry): string =>
    'text' in rule ? rule.text : ['vendor', 'product'].map((key) => rule.get(key)?.text ?? '*').join(':');
  const rules = (list: (Value | Entry)[]): string =>
    (list.length === 0 ? ['<empty>'] : list.map((rule) => `(config file rule) ${describe(rule)}`))
      .map((line) => `        ${line}\n`)
      .join('');
  const titles: Record<keyof List, string> = {
    devnode: 'device node',
    property: 'udev property',
    protocol: 'protocol',
    wwid: 'wwid',
    device: 'device',
  };
  const kinds = Object.keys(titles) as (keyof List)[];
  return kinds
    .map(
      (kind) =>
        `${titles[kind]} rules:\n- blacklist:\n${rules(blacklist[kind])}- exceptions:\n${rules(exceptions[kind])}`,
    )
    .join('');
}

/** With `local`, only the device entries that some path matches, and an entry for every map. */
export function configReport(monitor: Monitor, local: boolean): string {
  const { configuration, bindings, wwids, prkeys } = monitor.maps.policy;
  const dump = dumpConfiguration(configuration);
  Object.assign(dump.defaults, {
    bindings_file: bindings.file.file,
    wwids_file: wwids.file.file,
    prkeys_file: prkeys.file.file,
  });
  if (!local) return printDump(dump);
  const subjects = pathViews(monitor).map(({ path }) => path.subject);
  const inUse = (entries: readonly Entry[]): Record<string, string>[] =>
    entries
      .filter((entry) => subjects.some((subject) => deviceMatches(entry, subject)))
      .map((entry) => dumpEntry(entry, 'device'));
  const unlisted = monitor.maps.list().filter(({ wwid }) => !configuration.multipaths.has(wwid));
  const multipaths = [
    ...dump.multipaths,
    ...unlisted.map(({ wwid, label }) => ({ wwid, ...(label !== wwid && { '# alias': label }) })),
  ];
  return printDump({
    ...dump,
    builtin_devices: inUse(BUILT_IN_DEVICES),
    devices: inUse(configuration.devices),
    multipaths,
  });
}
