// The format wildcards of multipathd's reports, in the order that `show wildcards` lists them.
import { formatSize } from '../../../conf/text/sizes.js';
import type { DeviceInfo } from '../../ioctl/client/client.js';
import {
  type CheckState,
  featuresOf,
  groupPriority,
  handlerOf,
  isMarginal,
  type MapStatus,
  type MultipathMap,
  type Path,
  type PathGroup,
} from '../monitor/index.js';

export interface MapView {
  map: MultipathMap;
  info: Pick<DeviceInfo, 'readOnly' | 'suspended'>;
  status: MapStatus | undefined;
  /** As `multipath -l` sees it, without checkers or priorities. */
  unchecked?: boolean;
}

export interface GroupView extends MapView {
  group: PathGroup;
  index: number;
}

export interface PathView {
  path: Path;
  map: MultipathMap | undefined;
  unchecked?: boolean | undefined;
}

export type Wildcards<View> = ReadonlyMap<string, { header: string; value: (view: View) => string | number }>;

const UNDEFINED = '[undef]';
const CHECK_STATES: Record<CheckState, string> = {
  unchecked: 'undef',
  up: 'ready',
  ghost: 'ghost',
  down: 'faulty',
  delayed: 'delayed',
};
const GROUP_STATES: Record<string, string> = { A: 'active', E: 'enabled', D: 'disabled' };

/** Linux's CLARiiON checker calls a passive path ready. */
function checkState({ state, checker }: Path): string {
  return CHECK_STATES[state === 'ghost' && checker === 'emc_clariion' ? 'up' : state];
}

function wildcards<View>(
  rows: [letter: string, header: string, value: (view: View) => string | number][],
): Wildcards<View> {
  return new Map(rows.map(([letter, header, value]) => [letter, { header, value }]));
}

function progress(left: number, total: number): string {
  return `${'X'.repeat(Math.min(10, Math.floor((10 * left) / total))).padEnd(10, '.')} ${left}/${total}`;
}

function failback({ settings, failback: { secondsLeft } }: MultipathMap): string {
  const policy = settings.text('failback')!;
  if (policy === 'immediate' || policy === 'followover') return policy;
  return secondsLeft > 0 ? progress(secondsLeft, Number(policy)) : '-';
}

function queueing(map: MultipathMap): string {
  const retry = map.settings.text('no_path_retry');
  const { queueingDisabled, retryTick } = map.noPathRetry;
  if (queueingDisabled || retry === 'fail') return 'off';
  if (retry === undefined || retry === 'queue') return retry ? 'on' : '-';
  return retryTick > 0 ? `${retryTick} sec` : map.activeCount > 0 ? `${retry} chk` : 'off';
}

function inquiry({ paths }: MultipathMap, field: 'vendor' | 'product' | 'revision'): string {
  return paths[0]?.subject[field] || '##';
}

/** Flat addressing, as SCSI writes a LUN. */
function lunHex({ hcil }: Path): string {
  return `0x${Number(hcil.split(':')[3]).toString(16).padStart(4, '0').padEnd(16, '0')}`;
}

export const MAP_WILDCARDS = wildcards<MapView>([
  ['n', 'name', ({ map }) => map.label],
  ['w', 'uuid', ({ map }) => map.wwid],
  ['d', 'sysfs', ({ map }) => (map.name === undefined ? 'undef' : `dm-${map.minor}`)],
  ['F', 'failback', ({ map }) => failback(map)],
  ['Q', 'queueing', ({ map }) => queueing(map)],
  ['N', 'paths', ({ map }) => map.activeCount],
  ['r', 'write_prot', ({ info }) => (info.readOnly ? 'ro' : 'rw')],
  ['t', 'dm-st', ({ info }) => (info.suspended ? 'suspend' : 'active')],
  ['S', 'size', ({ map }) => formatSize(map.size)],
  ['f', 'features', ({ map }) => map.routing?.features ?? featuresOf(map.settings, map.queueing)],
  ['x', 'failures', ({ map }) => map.statistics.failures],
  ['h', 'hwhandler', ({ map }) => map.routing?.handler ?? handlerOf(map.paths, map.settings)],
  ['A', 'action', ({ map }) => map.action],
  ['0', 'path_faults', ({ map }) => map.statistics.pathFaults],
  ['1', 'switch_grp', ({ map }) => map.statistics.groupSwitches],
  ['2', 'map_loads', ({ map }) => map.statistics.loads],
  ['3', 'total_q_time', ({ map }) => map.statistics.queuedSeconds],
  ['4', 'q_timeouts', ({ map }) => map.statistics.queueTimeouts],
  ['s', 'vend/prod/rev', ({ map }) => `${inquiry(map, 'vendor')},${inquiry(map, 'product')}`],
  ['v', 'vend', ({ map }) => inquiry(map, 'vendor')],
  ['p', 'prod', ({ map }) => inquiry(map, 'product')],
  ['e', 'rev', ({ map }) => inquiry(map, 'revision')],
  ['G', 'foreign', () => '--'],
  ['g', 'vpd page data', ({ map }) => map.paths.find((path) => path.volumeName)?.volumeName ?? UNDEFINED],
]);

export const PATH_WILDCARDS = wildcards<PathView>([
  ['w', 'uuid', ({ path }) => path.wwid ?? ''],
  ['i', 'hcil', ({ path }) => path.hcil],
  ['d', 'dev', ({ path }) => path.name],
  ['D', 'dev_t', ({ path }) => path.number],
  ['t', 'dm_st', ({ path }) => path.tableState ?? 'undef'],
  ['o', 'dev_st', ({ path }) => (path.link.isConnected ? 'running' : 'offline')],
  ['T', 'chk_st', ({ path, unchecked }) => (unchecked ? 'undef' : checkState(path))],
  ['s', 'vend/prod/rev', ({ path }) => `${path.subject.vendor},${path.subject.product}`],
  ['c', 'checker', ({ path }) => path.checker],
  ['C', 'next_check', ({ path, map }) => (map ? progress(path.untilCheck, path.interval) : 'orphan')],
  ['p', 'pri', ({ path }) => path.priority],
  ['S', 'size', ({ path }) => formatSize(path.link.size)],
  ['z', 'serial', ({ path }) => path.serial],
  ['M', 'marginal_st', ({ path }) => (path.marginal ? 'marginal' : 'normal')],
  ['m', 'multipath', ({ map }) => map?.label ?? '[orphan]'],
  ['N', 'host WWNN', () => UNDEFINED],
  ['n', 'target WWNN', ({ path }) => path.nodeName || UNDEFINED],
  ['R', 'host WWPN', () => UNDEFINED],
  ['r', 'target WWPN', () => UNDEFINED],
  ['a', 'host adapter', () => UNDEFINED],
  ['G', 'foreign', () => '--'],
  ['g', 'vpd page data', ({ path }) => path.volumeName || UNDEFINED],
  ['0', 'failures', ({ path }) => path.failures],
  ['P', 'protocol', ({ path }) => path.subject.protocol],
  ['I', 'init_st', ({ path }) => (path.link.generation > 0 ? 'ok' : 'failed')],
  ['L', 'LUN hex', ({ path }) => lunHex(path)],
]);

export const GROUP_WILDCARDS = wildcards<GroupView>([
  [
    's',
    'selector',
    ({ map, index }) => map.routing?.groups[index]?.selectorText ?? map.settings.text('path_selector')!,
  ],
  ['p', 'pri', ({ group, unchecked }) => (unchecked ? 0 : groupPriority(group))],
  ['t', 'dm_st', ({ status, index }) => GROUP_STATES[status?.groups[index]?.state ?? ''] ?? 'undef'],
  ['M', 'marginal_st', ({ group }) => (isMarginal(group) ? 'marginal' : 'normal')],
]);

/** Returns a printer of one line, whose columns are as wide as any of `layout` needs. An unknown wildcard prints itself. */
export function lineFormatter<View>(
  table: Wildcards<View>,
  format: string,
  layout: readonly View[] = [],
  withHeader = false,
): (view?: View) => string {
  const widths = new Map<string, number>();
  for (const [, letter] of format.matchAll(/%(.)/g)) {
    const wildcard = table.get(letter!);
    if (!wildcard || widths.has(letter!)) continue;
    widths.set(
      letter!,
      layout.reduce(
        (widest, view) => Math.max(widest, String(wildcard.value(view)).length),
        withHeader ? wildcard.header.length : 0,
      ),
    );
  }
  const expand = (letter: string, view: View | undefined): string => {
    const wildcard = table.get(letter);
    return wildcard ? String(view ? wildcard.value(view) : wildcard.header).padEnd(widths.get(letter)!) : letter;
  };
  return (view) => `${format.replace(/%(.?)/g, (_, letter: string) => expand(letter, view))}\n`;
}
