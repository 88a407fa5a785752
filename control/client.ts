import { sleep, systemClock } from '../core/runtime/environment.js';
import { StackError } from '../core/runtime/errors.js';
import type { FaultSpec } from '../core/transports/index.js';
import type { VolumeStatistics } from '../core/volume/index.js';
import { DiskClient } from './cli/tools/vdo/disk-client.js';
import { DeviceMapper, socketTransport } from './ioctl/client/client.js';
import { subscribeToUevents, type Uevent } from './ioctl/uevents.js';
import { ToolClient } from './multipath/multipathd/protocol.js';
import { type Folder, locateFolder, nbdUri } from './system/site/folder.js';
import type { Status } from './system/text/status.js';

const POLL_MS = 20;
const WAIT_MS = 60_000;

export interface PathStatus {
  name: string;
  /** `MAJOR:MINOR`, as tables and uevents name it. */
  number: string;
  /** As the table of its map has it; `undef` while it is in none. */
  state: 'active' | 'failed' | 'undef';
  /** As its checker last found it. */
  check: 'ready' | 'ghost' | 'faulty' | 'delayed' | 'undef';
  priority: number;
  wwid: string | undefined;
  map: string | undefined;
}

/** A map has failed or reinstated a path. */
export interface PathEvent {
  /** Its name, or its number if stack.ini does not list it. */
  path: string;
  map: string;
  state: 'active' | 'failed';
  /** How many paths the map has in use now. */
  activePaths: number;
}

/** Talks to a running daemon: every device-mapper command, and multipathd's. */
export class Client extends DeviceMapper {
  /** The commands of `dmstack disk`. */
  readonly disks: DiskClient;
  private readonly tools: ToolClient;

  constructor(readonly places: Folder) {
    super(socketTransport(places.controlSocket));
    this.tools = new ToolClient(places.multipathdSocket);
    this.disks = new DiskClient(this.tools, places);
  }

  /** Where NBD clients find a device. */
  uri(name: string): string {
    return nbdUri(this.places.nbdSocket, name);
  }

  /** Runs a multipathd command, such as `fail path sda`, and resolves with its reply. */
  multipathd(command: string): Promise<string> {
    return this.tool('multipathd', [command], 'EINVAL');
  }

  /** What `dmstack status --json` prints. */
  async stackStatus(): Promise<Status> {
    return JSON.parse(await this.tool('status', [], 'EIO')) as Status;
  }

  async volumeStatistics(name: string): Promise<VolumeStatistics> {
    return JSON.parse((await this.message(name, 'stats-json'))!) as VolumeStatistics;
  }

  /** Those that the monitor checks. */
  async paths(): Promise<PathStatus[]> {
    const lines = (await this.multipathd('show paths raw format "%d/%D/%t/%T/%p/%w/%m"')).split('\n').filter(Boolean);
    return lines.map((line) => {
      const [name, number, state, check, priority, wwid, map] = line.split('/');
      const known = { priority: Number(priority), wwid: wwid || undefined, map: map === '[orphan]' ? undefined : map };
      return { name, number, state, check, ...known } as PathStatus;
    });
  }

  /** Resolves once its map has the path in that state, and rejects with ETIMEDOUT if that takes longer. */
  async waitForPath(name: string, state: 'active' | 'failed', timeoutMs = WAIT_MS): Promise<PathStatus> {
    for (const deadline = systemClock.now() + timeoutMs; ; await sleep(systemClock, POLL_MS)) {
      const path = (await this.paths()).find((each) => each.name === name);
      if (!path) throw new StackError('ENODEV', `there is no path "${name}", or it is blacklisted; paths() lists them`);
      if (path.state === state) return path;
      if (systemClock.now() >= deadline)
        throw new StackError('ETIMEDOUT', `${name} is still ${path.state} after ${timeoutMs} ms, and not ${state}`);
    }
  }

  /** Makes a path misbehave until it is cleared or the daemon stops, as `dmstack fault` does. */
  async fault(path: string, fault: FaultSpec): Promise<void> {
    const amount = 'ms' in fault ? [fault.ms] : 'percent' in fault ? [fault.percent] : [];
    await this.tool('fault', [path, fault.kind, ...amount.map(String)], 'EINVAL');
  }

  async clearFault(path: string): Promise<void> {
    await this.tool('fault', [path, 'clear'], 'EINVAL');
  }

  async faults(): Promise<(FaultSpec & { path: string })[]> {
    return JSON.parse(await this.tool('fault', ['--json'], 'EIO')) as (FaultSpec & { path: string })[];
  }

  /** Resolves, once events are sure to arrive, with a function that ends the subscription. */
  subscribe(listener: (event: Uevent) => void): Promise<() => void> {
    return subscribeToUevents(this.places.eventSocket, listener);
  }

  /** As `subscribe`, for the paths alone and by their names. */
  async subscribeToPaths(listener: (event: PathEvent) => void): Promise<() => void> {
    const names = new Map<string, string>();
    const learnNames = async (): Promise<void> => {
      for (const { number, name } of await this.paths()) names.set(number, name);
    };
    await learnNames();
    let delivered = Promise.resolve();
    let hasEnded = false;
    const unsubscribe = await this.subscribe(({ DM_ACTION, DM_PATH = '', DM_NAME = '', DM_NR_VALID_PATHS }) => {
      if (DM_ACTION !== 'PATH_FAILED' && DM_ACTION !== 'PATH_REINSTATED') return;
      const state = DM_ACTION === 'PATH_FAILED' ? 'failed' : 'active';
      delivered = delivered.then(async () => {
        // A daemon that has gone since leaves the path with its number.
        if (!names.has(DM_PATH) && !hasEnded) await learnNames().catch(() => undefined);
        const path = names.get(DM_PATH) ?? DM_PATH;
        // Outside the chain, so that a listener that throws holds up no later event.
        if (!hasEnded)
          queueMicrotask(() => listener({ path, map: DM_NAME, state, activePaths: Number(DM_NR_VALID_PATHS) }));
      });
    });
    return () => {
      hasEnded = true;
      unsubscribe();
    };
  }

  override close(): void {
    super.close();
    this.tools.close();
  }

  private async tool(name: string, args: string[], code: 'EINVAL' | 'EIO'): Promise<string> {
    const { stdout, stderr, exitCode } = await this.tools.run(name, args);
    if (exitCode !== 0) throw new StackError(code, stderr.trim() || stdout.split('\n', 1)[0]!);
    return stdout;
  }
}

/** `dir` is as `--dir`. Nothing is opened until the first call. */
export function connect(dir?: string): Client {
  return new Client(locateFolder(dir));
}
