import type { Settings } from '../../conf/settings/resolve.js';
import {
  bestGroup,
  groupPriority,
  type MultipathMap,
  type PathGroup,
  policyOf,
  prioritizerOf,
} from '../multipath/monitor/index.js';
import type { GroupSpan, Setting } from './result.js';

const MAX_SPANS = 1000;
const MOMENT_MS = 300;

export function settingOf(settings: Settings, keyword: string): Setting {
  const setting = settings.values.get(keyword);
  const source = setting?.place ? `${setting.place.file}:${setting.place.line}` : (setting?.origin ?? 'built-in');
  return { keyword, value: setting?.text ?? 'unset', source };
}

/** The keywords by which the groups were formed and ranked. */
function groupingOf({ paths, settings }: MultipathMap): string[] {
  const policy =
    policyOf(paths, settings) === settings.text('path_grouping_policy') ? 'path_grouping_policy' : 'detect_pgpolicy';
  const used = paths[0] && prioritizerOf(paths[0]);
  return [policy, used === settings.text('prio') ? 'prio' : used === 'callout' ? 'prio_callout' : 'detect_prio'];
}

/** Notes which group of a map takes the requests, and what made it so. */
export class GroupLog {
  private readonly spans: GroupSpan[] = [];
  /** The spans that began only because the group's priority changed. */
  private readonly forPriority = new Set<GroupSpan>();
  private readonly grouping: string[];
  private last: { group: PathGroup; isBest: boolean } | undefined;

  constructor(private readonly map: MultipathMap) {
    this.grouping = groupingOf(map);
  }

  /** The moments in which the monitor goes from path to path of one group are left out. */
  summary(): GroupSpan[] {
    const kept: GroupSpan[] = [];
    for (const span of this.spans) {
      const before = kept.at(-1);
      const isNoNews =
        span.toMs - span.fromMs < MOMENT_MS || (this.forPriority.has(span) && span.priority === before?.priority);
      if (before?.paths.join() === span.paths.join() && isNoNews) before.toMs = span.toMs;
      else kept.push({ ...span });
    }
    return kept;
  }

  /** Empty while no path is left. */
  async inUse(): Promise<PathGroup> {
    const { map } = this;
    const status = await map.status();
    const isLive = (index: number): boolean => status?.groups[index]?.paths.some(({ active }) => active) ?? false;
    // A map notices only with its next request that its group has no path.
    const index = [status?.nextGroup ?? 0, ...map.groups.keys()].find(isLive);
    const numbers = status?.groups[index ?? -1]?.paths.map(({ number }) => number) ?? [];
    return map.paths.filter(({ number }) => numbers.includes(number));
  }

  /** Call often. */
  async look(ms: number): Promise<void> {
    const { map, spans } = this;
    const group = await this.inUse();
    const paths = group.map(({ name }) => name);
    const priority = groupPriority(group);
    const best = map.groups[bestGroup(map.groups)] ?? [];
    const isBest = group.length === 0 || priority >= groupPriority(best);
    const span = spans.at(-1);
    if (span) span.toMs = ms;
    const isSameGroup = span?.paths.join() === paths.join();
    // A group whose paths have only just returned has no priority yet.
    const hasSamePriority = span?.priority === priority || !group.some((path) => path.isUsable);
    if ((isSameGroup && hasSamePriority && this.last?.isBest === isBest) || spans.length >= MAX_SPANS) return;
    const [reason, ...keywords] = this.reasonFor(group, isSameGroup, isBest);
    const decidedBy = keywords.map((keyword) => settingOf(map.settings, keyword));
    spans.push({ fromMs: ms, toMs: ms, paths, priority, reason, decidedBy });
    if (isSameGroup && isBest && group.length > 0) this.forPriority.add(spans.at(-1)!);
    this.last = { group, isBest };
  }

  private reasonFor(group: PathGroup, isSameGroup: boolean, isBest: boolean): [string, ...string[]] {
    const { map, last, grouping } = this;
    if (group.length === 0) return [`no path is left, so requests ${map.queueing ? 'wait' : 'fail'}`, 'no_path_retry'];
    if (!last) return ['it is the best group', ...grouping];
    if (last.group.length === 0) return ['it was the first to return', ...grouping];
    if (isSameGroup)
      return isBest
        ? ['its priority has changed', grouping[1]!]
        : ['it stays, though a better group is there', 'failback'];
    if (last.group.some((path) => path.marginal)) {
      const hasTest = map.settings.number('marginal_path_double_failed_time') !== undefined;
      return ['a shaky path is held back', hasTest ? 'marginal_path_double_failed_time' : 'san_path_err_threshold'];
    }
    if (last.group.some((path) => group.includes(path))) return ['the groups were formed anew', ...grouping];
    if (last.group.every((path) => path.tableState !== 'active'))
      return ['the group before has no path left', ...grouping];
    return isBest ? ['it is the best group again', 'failback'] : ['the array has moved the disk', grouping[1]!];
  }
}
