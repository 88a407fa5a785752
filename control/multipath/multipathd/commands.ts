import * as act from './actions.js';
import * as report from './reports.js';
import { invalid, StackError } from '../../../core/runtime/errors.js';
import { emptyStatistics, type MultipathMap } from '../monitor/index.js';
import { type Host, mapNamed, pathNamed } from './actions.js';
import { setKey, setStatus, showKey } from './reservations.js';
import { lineFormatter, MAP_WILDCARDS, type MapView, PATH_WILDCARDS } from './wildcards.js';

/** Resolves with a report, or with nothing for "ok". */
type Run = (host: Host, ...parameters: string[]) => string | void | Promise<string | void>;

const PATH_COLUMNS = '%i %d %D %p %t %T %o %C';

const allMaps = ({ monitor }: Host): Promise<MapView[]> => report.viewsOf(monitor.maps.list());
const showPaths = ({ monitor }: Host, format: string, raw = false): string =>
  report.listing(PATH_WILDCARDS, format, report.pathViews(monitor), raw);
const showMaps = async (host: Host, format: string, raw = false): Promise<string> =>
  report.listing(MAP_WILDCARDS, format, await allMaps(host), raw);

function showTopology(host: Host, views: MapView[]): string {
  const layout = report.pathViews(host.monitor);
  return views.map((view) => report.topology(view, true, layout)).join('');
}

function showMap(render: (host: Host, view: MapView, format: string) => string): Run {
  return async (host, name, format) => {
    const map = mapNamed(host, name);
    return render(host, { map, info: await map.info(), status: await map.status() }, format);
  };
}

/** Whether a command that is still at work is sure to succeed. */
type Assurance = (host: Host, name: string) => boolean;

const always: Assurance = () => true;
const never: Assurance = () => false;
const hasMap: Assurance = ({ monitor }, name) => monitor.maps.find(name) !== undefined;

function change(run: (host: Host, ...parameters: string[]) => Promise<unknown>, isAssured = always): Run {
  return (host, ...parameters) =>
    act.unlessHanging(host, run(host, ...parameters), () => isAssured(host, parameters[0]!));
}

function changeMap(
  run: (host: Host, map: MultipathMap, parameter: string) => Promise<unknown>,
  isAssured = always,
): Run {
  return change((host, name, parameter) => run(host, mapNamed(host, name), parameter), isAssured);
}

function reconfigure(reloadAll: boolean): Run {
  return async (host) => act.unlessHanging(host, (await host.reconfigure(reloadAll)).applied);
}

/** Each line is also that of `help`. A word is one of its `|` spellings, and `$` marks a parameter. */
const COMMANDS: [usage: string, run: Run][] = [
  ['list|show paths', (host) => showPaths(host, PATH_COLUMNS)],
  ['list|show paths format $format', (host, format) => showPaths(host, format)],
  ['list|show paths raw format $format', (host, format) => showPaths(host, format, true)],
  [
    'list|show path $path',
    (host, name) => lineFormatter(PATH_WILDCARDS, '%o')({ path: pathNamed(host, name), map: undefined }),
  ],
  ['list|show maps|multipaths', (host) => showMaps(host, '%n %d %w')],
  ['list|show status', ({ monitor }) => report.checkerStates(report.pathViews(monitor))],
  ['list|show daemon', () => `pid ${process.pid} idle\n`],
  ['list|show maps|multipaths status', (host) => showMaps(host, '%n %F %Q %N %t %r')],
  ['list|show maps|multipaths stats', (host) => showMaps(host, '%n %0 %1 %2 %3 %4')],
  ['list|show maps|multipaths format $format', (host, format) => showMaps(host, format)],
  ['list|show maps|multipaths raw format $format', (host, format) => showMaps(host, format, true)],
  ['list|show maps|multipaths topology', async (host) => showTopology(host, await allMaps(host))],
  ['list|show topology', async (host) => showTopology(host, await allMaps(host))],
  ['list|show maps|multipaths json', async (host) => report.json(await allMaps(host))],
  ['list|show map|multipath $map topology', showMap((host, view) => showTopology(host, [view]))],
  [
    'list|show map|multipath $map format $format',
    showMap((_host, view, format) => report.listing(MAP_WILDCARDS, format, [view])),
  ],
  [
    'list|show map|multipath $map raw format $format',
    showMap((_host, view, format) => report.listing(MAP_WILDCARDS, format, [view], true)),
  ],
  ['list|show map|multipath $map json', showMap((_host, view) => report.json(view))],
  ['list|show config local', ({ monitor }) => report.configReport(monitor, true)],
  ['list|show config', ({ monitor }) => report.configReport(monitor, false)],
  ['list|show blacklist', ({ monitor }) => report.blacklistReport(monitor.maps.policy.configuration)],
  [
    'list|show devices',
    ({ monitor, mapper }) =>
      report.deviceList(
        monitor,
        mapper.registry
          .entries()
          .flatMap(({ number, kernelName }) => (monitor.paths.withNumber(number) ? [] : kernelName)),
      ),
  ],
  ['list|show wildcards', report.wildcardList],
  [
    'reset maps|multipaths stats',
    ({ monitor }) => monitor.maps.list().forEach((map) => (map.statistics = emptyStatistics())),
  ],
  ['reset map|multipath $map stats', (host, name) => void (mapNamed(host, name).statistics = emptyStatistics())],
  ['add path $path', change((host, name) => act.addPath(host, pathNamed(host, name, true)))],
  ['remove|del path $path', change((host, name) => act.deletePath(host, pathNamed(host, name)))],
  [
    'add map|multipath $map',
    change((host, name) => act.addPaths(host, act.pathsMeant(host, name)).then(() => mapNamed(host, name)), hasMap),
  ],
  [
    'remove|del map|multipath $map',
    changeMap(
      (host, map) => act.removeMap(host, map),
      (host, name) => !hasMap(host, name),
    ),
  ],
  [
    'remove|del maps|multipaths',
    change(
      (host) => act.removeAllMaps(host),
      ({ monitor }) => monitor.maps.list().length === 0,
    ),
  ],
  ['switch|switchgroup map|multipath $map group $group', changeMap((_host, map, group) => act.switchGroup(map, group))],
  ['reconfigure', reconfigure(false)],
  ['reconfigure all', reconfigure(true)],
  ['suspend map|multipath $map', changeMap(({ dm }, map) => dm.suspend(map.ref, { noflush: true }))],
  ['resume map|multipath $map', changeMap(({ dm }, map) => dm.resume(map.ref, { noflush: true }))],
  ['resize map|multipath $map', changeMap(act.resizeMap, never)],
  ['reload map|multipath $map', changeMap((_host, map) => map.turn.run(() => map.update(true)))],
  ['reset map|multipath $map', changeMap(({ monitor }, map) => map.turn.run(() => monitor.maps.reassign(map)))],
  ['reinstate path $path', change((host, name) => act.reinstatePath(host, pathNamed(host, name)), never)],
  ['fail path $path', (host, name) => act.failPath(host, pathNamed(host, name))],
  ['disablequeueing map|multipath $map', (host, name) => act.setQueueing(mapNamed(host, name), false)],
  ['restorequeueing map|multipath $map', (host, name) => act.setQueueing(mapNamed(host, name), true)],
  [
    'disablequeueing maps|multipaths',
    change(({ monitor }) => Promise.all(monitor.maps.list().map((map) => act.setQueueing(map, false)))),
  ],
  [
    'restorequeueing maps|multipaths',
    change(({ monitor }) => Promise.all(monitor.maps.list().map((map) => act.setQueueing(map, true)))),
  ],
  ['quit|exit', () => undefined],
  ['shutdown', (host) => host.requestStop()],
  ['getprstatus map|multipath $map', (host, name) => `${mapNamed(host, name).registration.status}\n`],
  ['setprstatus map|multipath $map', changeMap((_host, map) => setStatus(map, true), never)],
  ['unsetprstatus map|multipath $map', changeMap((_host, map) => setStatus(map, false), never)],
  ['forcequeueing daemon', (host) => void (host.forceQueueing = true)],
  ['restorequeueing daemon', (host) => void (host.forceQueueing = false)],
  ['getprkey map|multipath $map', (host, name) => showKey(mapNamed(host, name))],
  ['setprkey map|multipath $map key $key', changeMap(setKey, never)],
  ['unsetprkey map|multipath $map', changeMap((host, map) => setKey(host, map), never)],
  [
    'setmarginal path $path',
    change((host, name) =>
      act.setMarginal(host, act.mapOfPath(host, pathNamed(host, name)), [pathNamed(host, name)], true),
    ),
  ],
  [
    'unsetmarginal path $path',
    change((host, name) =>
      act.setMarginal(host, act.mapOfPath(host, pathNamed(host, name)), [pathNamed(host, name)], false),
    ),
  ],
  ['unsetmarginal map|multipath $map', changeMap((host, map) => act.setMarginal(host, map, map.paths, false))],
];

/** From later versions than the one whose `help` we print. */
const NEWER_COMMANDS: typeof COMMANDS = [
  // Registering a path again does no harm, so the list of those that are registered saves nothing.
  ['setprstatus map|multipath $map pathlist $pathlist', changeMap((_host, map) => setStatus(map, true), never)],
  ['getprhold map|multipath $map', (host, name) => `${mapNamed(host, name).registration.hold}\n`],
  ['setprhold map|multipath $map', (host, name) => void (mapNamed(host, name).registration.hold = 'set')],
  ['unsetprhold map|multipath $map', (host, name) => void (mapNamed(host, name).registration.hold = 'unset')],
];

/** Every spelling of every word, with the whole of its `|` group, and whether a parameter follows it. */
const WORDS = new Map(
  [...COMMANDS, ...NEWER_COMMANDS].flatMap(([usage]) =>
    usage
      .split(' ')
      .flatMap((word, i, words) =>
        word.startsWith('$')
          ? []
          : word
              .split('|')
              .map((spelling) => [spelling, { word, takesParameter: words[i + 1]?.startsWith('$') }] as const),
      ),
  ),
);
const RUNS = new Map([...COMMANDS, ...NEWER_COMMANDS].map(([usage, run]) => [usage.replace(/ \$\w+/g, ''), run]));

export const HELP = `CLI commands reference:\n${COMMANDS.map(([usage]) => ` ${usage}\n`).join('')}`;

/** A line that is no command. Linux answers it with its help, and success. */
export class UnknownCommand extends StackError {
  constructor(line: string) {
    super('EINVAL', `${line.trim()}: not found`);
  }
}

/** A word may be cut short, as long as it begins no other. */
function expand(given: string): string {
  const matches = WORDS.has(given) ? [given] : [...WORDS.keys()].filter((spelling) => spelling.startsWith(given));
  if (matches.length === 1) return matches[0]!;
  throw matches.length > 1 ? invalid(`"${given}" could mean ${matches.join(' or ')}`) : new UnknownCommand(given);
}

/** Resolves with the reply, and rejects with the reason behind "fail". */
export async function runMultipathd(host: Host, line: string): Promise<string> {
  const given = (line.match(/"[^"]*"?|[^\s"]+/g) ?? []).map((word) => word.replace(/^"|"$/g, ''));
  const words = [] as string[];
  const parameters = [] as string[];
  while (given.length > 0) {
    const { word, takesParameter } = WORDS.get(expand(given.shift()!))!;
    words.push(word);
    if (takesParameter && given.length === 0) throw invalid(`"${word}" must be followed by a value`);
    if (takesParameter) parameters.push(given.shift()!);
  }
  const run = RUNS.get(words.join(' '));
  if (!run) throw new UnknownCommand(line);
  return (await run(host, ...parameters)) ?? 'ok\n';
}
