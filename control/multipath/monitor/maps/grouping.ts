import type { Settings } from '../../../../conf/settings/resolve.js';
import type { Path } from '../paths/path.js';
import { groupPaths, type PathGroup, policyOf } from './map-table.js';

/** The path groups that a map should have. They stay as they are until something that forms them changes. */
export class Grouping {
  /** What, besides priorities, they were formed from. */
  private groupedBy: unknown[] = [];
  private wantedGroups: PathGroup[] = [];

  constructor(private readonly map: { paths: Path[]; settings: Settings; forcedPolicy: string | undefined }) {}

  /** A reload begins with the best group. So, as on Linux, new priorities lead to one only with `failback immediate`. */
  get followsPriorities(): boolean {
    const policy = this.map.forcedPolicy ?? policyOf(this.map.paths, this.map.settings);
    return policy === 'group_by_prio' && this.map.settings.text('failback') === 'immediate';
  }

  regroup(force: boolean): PathGroup[] {
    const { paths, settings, forcedPolicy } = this.map;
    const policy = forcedPolicy ?? policyOf(paths, settings);
    const inputs = [settings, policy, ...paths.flatMap((path) => [path, path.marginal])];
    const isAsBefore =
      inputs.length === this.groupedBy.length && inputs.every((input, i) => input === this.groupedBy[i]);
    if (force || !isAsBefore || policy !== 'group_by_prio' || this.followsPriorities) {
      this.wantedGroups = groupPaths(paths, settings, policy, this.groupedBy[1] === policy ? this.wantedGroups : []);
      this.groupedBy = inputs;
    }
    return this.wantedGroups;
  }
}
