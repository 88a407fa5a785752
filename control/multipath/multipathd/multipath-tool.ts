// The `multipath` command. Linux's works beside multipathd; ours runs inside the daemon, which owns the paths.
import { VALID_WWID } from '../../../conf/stack-ini.js';
import * as act from './actions.js';
import { invalid, StackError } from '../../../core/runtime/errors.js';
import { GROUPING_POLICIES, type MultipathMap, type Path } from '../monitor/index.js';
import { getopt, type OptionSpec } from '../../system/text/getopt.js';
import type { Host } from './actions.js';
import type { ToolReply } from './protocol.js';
import { configReport, topology, viewsOf } from './reports.js';
import type { MapView } from './wildcards.js';

// Of these, -e, -i, -q, -D and -M have nothing to change in a daemon that runs and lists its paths itself.
const OPTIONS = Object.fromEntries(
  [...'lfFrtTcCuUdawWBeiqDvRpbM'].map((short): [string, OptionSpec] => [
    short,
    { type: 'vRpbM'.includes(short) ? 'string' : 'boolean', short, isShortOnly: true },
  ]),
);

class Invocation {
  stdout = '';
  stderr = '';
  exitCode = 0;

  constructor(
    private readonly host: Host,
    private readonly device: string | undefined,
    private readonly verbosity: number,
    private readonly retries: number,
    private readonly policy: string | undefined,
  ) {}

  async list(unchecked: boolean): Promise<void> {
    const { maps } = this.host.monitor;
    const meant =
      this.device === undefined
        ? undefined
        : [maps.find(this.device), ...this.pathsOrNone().map((path) => maps.of(path))];
    this.print(
      (await viewsOf(maps.list().filter((map) => meant?.includes(map) ?? true))).map((view) => ({
        ...view,
        unchecked,
      })),
      false,
    );
  }

  async flush(): Promise<void> {
    const name = this.requireDevice('-f');
    const { maps, paths } = this.host.monitor;
    const path = paths.find(name);
    const map = maps.find(name) ?? (path && maps.of(path));
    if (!map) throw new StackError('ENODEV', `${name} is not a multipath device`);
    await act.removeMap(this.host, map, this.retries);
  }

  flushAll(): Promise<void> {
    return act.removeAllMaps(this.host, this.retries);
  }

  /** Makes the maps that are missing, and prints them. */
  async create(): Promise<void> {
    const { maps } = this.host.monitor;
    const before = maps.list();
    await act.unlessHanging(
      this.host,
      act.addPaths(
        this.host,
        this.chosenPaths().filter((path) => path.isMonitored),
      ),
    );
    const regrouped = await this.regroup();
    this.print(await viewsOf(maps.list().filter((map) => !before.includes(map) || regrouped.includes(map))), true);
  }

  dryRun(): void {
    const { monitor } = this.host;
    const unmapped = this.chosenPaths().filter(
      (path) => path.isMonitored && path.isUsable && path.wwid && !monitor.maps.find(path.wwid),
    );
    for (const wwid of new Set(unmapped.map((path) => path.wwid!))) {
      const map = monitor.maps.plan(
        unmapped.filter((path) => path.wwid === wwid),
        this.policy,
      );
      this.print(
        [
          {
            map,
            info: { readOnly: map.paths.every((path) => path.link.readOnly), suspended: false },
            status: undefined,
          },
        ],
        true,
      );
    }
  }

  async reload(): Promise<void> {
    await act.unlessHanging(this.host, (await this.host.reconfigure(true)).applied);
    await this.regroup();
  }

  showConfig(local: boolean): void {
    this.stdout = configReport(this.host.monitor, local);
  }

  /** udev reads the answer only after success. */
  checkPath(option: '-c' | '-u'): void {
    const path = this.host.monitor.paths.find(this.requireDevice(option));
    const valid = path !== undefined && !path.blacklisted && path.wwid !== undefined;
    this.stdout = `DM_MULTIPATH_DEVICE_PATH="${Number(valid)}"\n`;
    this.exitCode = Number(!valid && option === '-c');
  }

  checkUsable(option: '-C' | '-U'): void {
    const name = this.requireDevice(option);
    const isUsable = act.mapNamed(this.host, name).activeCount > 0;
    if (this.verbosity >= (isUsable ? 3 : 2)) this.stderr = `${name}:${isUsable ? '' : ' no'} usable paths found\n`;
    this.exitCode = Number(!isUsable);
  }

  async addWwid(): Promise<void> {
    const wwid = this.wwidMeant('-a');
    await this.host.monitor.maps.policy.wwids.add(wwid);
    this.stdout = `wwid '${wwid}' added\n`;
  }

  async removeWwid(): Promise<void> {
    const wwid = this.wwidMeant('-w');
    this.stdout = `wwid '${wwid}' ${(await this.host.monitor.maps.policy.wwids.remove(wwid)) ? 'removed' : 'not in wwids file'}\n`;
  }

  async resetWwids(): Promise<void> {
    const { maps } = this.host.monitor;
    await maps.policy.wwids.reset(maps.list().map(({ wwid }) => wwid));
    this.stdout = 'successfully reset wwids\n';
  }

  /** Resolves with the maps that it reloaded. */
  private async regroup(): Promise<MultipathMap[]> {
    if (this.policy === undefined) return [];
    const maps = [...new Set(this.pathsOrNone().flatMap((path) => this.host.monitor.maps.of(path) ?? []))];
    const loads = maps.map(({ statistics }) => statistics.loads);
    for (const map of maps) map.forcedPolicy = this.policy;
    await act.unlessHanging(this.host, Promise.all(maps.map((map) => map.turn.run(() => map.update()))));
    return maps.filter(({ statistics }, i) => statistics.loads !== loads[i]);
  }

  private print(views: MapView[], withAction: boolean): void {
    if (this.verbosity < 1) return;
    this.stdout += views
      .map((view) => (this.verbosity === 1 ? `${view.map.label}\n` : topology(view, withAction)))
      .join('');
  }

  private pathsOrNone(): Path[] {
    return this.device === undefined ? this.host.monitor.paths.listed : act.pathsMeant(this.host, this.device);
  }

  private chosenPaths(): Path[] {
    const paths = this.pathsOrNone();
    if (paths.length > 0 || this.device === undefined) return paths;
    throw new StackError('ENODEV', `${this.device} is not a path, a map or a WWID`);
  }

  private wwidMeant(option: string): string {
    const name = this.requireDevice(option);
    const wwid = this.pathsOrNone()[0]?.wwid ?? name;
    if (!VALID_WWID.test(wwid)) throw invalid(`${name} is not a path with a WWID, or a WWID`);
    return wwid;
  }

  private requireDevice(option: string): string {
    if (this.device === undefined) throw invalid(`the ${option} option requires a device`);
    return this.device;
  }
}

export async function runMultipath(host: Host, args: string[]): Promise<ToolReply> {
  const parsed = getopt('multipath', args, OPTIONS);
  const values = parsed.values as { l?: number; v?: string; R?: string; p?: string } & Record<string, unknown>;
  const [device, extra] = parsed.positionals;
  if (extra !== undefined) throw invalid('give at most one device');
  if (values.b !== undefined || values.B)
    throw new StackError(
      'ENOTSUP',
      `-${values.B ? 'B' : 'b'} is not supported: the daemon keeps the bindings; set bindings_file instead`,
    );
  if (values.p !== undefined && !GROUPING_POLICIES.includes(values.p))
    throw invalid(`'${values.p}' is not a valid policy\nuse one of ${GROUPING_POLICIES.join(', ')}`);
  const isKnown = (name: string): boolean =>
    Boolean(host.monitor.paths.find(name) ?? host.monitor.maps.find(name) ?? host.mapper.registry.withName(name));
  if (values.f && device?.includes('/') && !isKnown(device))
    throw invalid(`'${device}' is not a valid argument\nno path or map has that name`);
  const number = (letter: 'v' | 'R', fallback: string): number => {
    if (!/^\d{1,3}$/.test(values[letter] ?? fallback)) throw invalid(`-${letter} takes a number`);
    return Number(values[letter] ?? fallback);
  };
  const removeRetries = host.monitor.maps.policy.configuration.defaults.get('remove_retries')?.text ?? '0';
  const call = new Invocation(host, device, number('v', '2'), number('R', removeRetries.slice(0, 3)), values.p);
  const actions: Record<string, () => void | Promise<void>> = {
    l: () => call.list(values.l === 1),
    f: () => call.flush(),
    F: () => call.flushAll(),
    t: () => call.showConfig(false),
    T: () => call.showConfig(true),
    c: () => call.checkPath('-c'),
    u: () => call.checkPath('-u'),
    C: () => call.checkUsable('-C'),
    U: () => call.checkUsable('-U'),
    a: () => call.addWwid(),
    w: () => call.removeWwid(),
    W: () => call.resetWwids(),
    d: () => call.dryRun(),
    r: () => call.reload(),
  };
  const [chosen, another] = Object.keys(actions).filter((letter) => values[letter]);
  if (another) throw invalid(`-${chosen} and -${another} cannot be combined`);
  await (chosen ? actions[chosen]!() : call.create());
  return { stdout: call.stdout, stderr: call.stderr, exitCode: call.exitCode };
}
