import type { Settings } from '../../../../conf/settings/resolve.js';
import type { Routing } from '../../../../core/target-api/target.js';
import type { DeviceInfo } from '../../../ioctl/client/client.js';
import type { Path } from '../paths/path.js';
import { bestGroup, type MapStatus, type PathGroup, usableCount } from './map-table.js';

interface GroupedMap {
  readonly settings: Settings;
  readonly routing: Routing | undefined;
  readonly groups: PathGroup[];
  info(): Promise<DeviceInfo>;
  status(): Promise<MapStatus | undefined>;
  switchGroup(index: number): Promise<void>;
}

/** Takes a map back to its best path group, when `failback` says so. */
export class Failback {
  /** Of a deferred failback; 0 when not counting. */
  secondsLeft = 0;
  isDue = false;

  constructor(
    private readonly map: GroupedMap,
    private readonly touch: () => void,
  ) {}

  /** Call when `path` has become usable again. */
  async consider(path: Path | undefined): Promise<void> {
    const policy = this.map.settings.text('failback');
    const delay = this.map.settings.number('failback');
    if (!this.map.routing || policy === 'manual') return;
    const { groups } = this.map;
    const best = groups[bestGroup(groups)];
    if (delay !== undefined) this.secondsLeft = (await this.isOnBestGroup()) ? 0 : this.secondsLeft || delay + 1;
    else if (policy === 'immediate' || (path && best?.includes(path) && usableCount(best) === 1)) await this.failBack();
  }

  /** Counts one second. Returns whether it is due. */
  tick(): boolean {
    if (this.secondsLeft > 0 && --this.secondsLeft === 0) this.isDue = true;
    return this.isDue;
  }

  expire(): Promise<void> {
    this.isDue = false;
    return this.failBack();
  }

  private async isOnBestGroup(): Promise<boolean> {
    const status = await this.map.status();
    return this.map.groups.length === 0 || !status || status.nextGroup === bestGroup(this.map.groups);
  }

  private async failBack(): Promise<void> {
    if ((await this.isOnBestGroup()) || (await this.map.info()).suspended) return;
    await this.map.switchGroup(bestGroup(this.map.groups));
    this.touch();
  }
}
