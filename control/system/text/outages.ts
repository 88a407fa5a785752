// A status told by cause: each portal that is away once, and once all that has fared alike because of it.
import type { Severity, StatusItem } from './status-item.js';

const MAX_REASONS = 3;
const KINDS_ABOVE_MAPS: StatusItem['kind'][] = ['volume', 'device'];

/** What is said of one item, or of several at once. */
export interface Notice extends Pick<StatusItem, 'state' | 'well' | 'severity' | 'cause' | 'next'> {
  /** Such as `path sda`, `portal 10.0.0.1:3260` or `12 maps`. */
  title: string;
  items: StatusItem[];
  /** What follows its state: since when, or the names of its items. */
  detail?: string;
}

export interface Outages {
  /** The portals, then the maps, then what stands on those. */
  notices: Notice[];
  /** The items that the notices speak for, with the working paths of those maps. */
  told: Set<StatusItem>;
}

export function groupedBy<Item>(items: Iterable<Item>, keyOf: (item: Item) => unknown): Item[][] {
  const groups = new Map<unknown, Item[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)!.push(item);
  }
  return [...groups.values()];
}

export function listNames(names: readonly string[], limit = 12): string {
  const rest = names.length > limit ? ` and ${names.length - limit} more` : '';
  return names.slice(0, limit).join(', ') + rest;
}

export function formatSeconds(seconds: number): string {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

export function noticeOf(item: StatusItem): Notice {
  return { ...item, title: `${item.kind} ${item.name}`, items: [item] };
}

/** For items of one kind that are in the same state. */
export function noticeOfAll(items: StatusItem[]): Notice {
  const first = noticeOf(items[0]!);
  if (items.length === 1) return first;
  const detail = `: ${listNames(items.map(({ name }) => name))}`;
  return { ...first, title: `${items.length} ${items[0]!.kind}s`, items, detail };
}

function noticeOfPortal(lost: StatusItem[], pathCount: number): Notice {
  const seconds = lost.reduce((longest, { outage }) => Math.max(longest, outage!.seconds), 0);
  const since = new Date(Date.now() - 1000 * seconds).toTimeString().slice(0, 8);
  const reasons = [...new Set(lost.map(({ outage }) => outage!.reason))];
  const isWhole = lost.length === pathCount;
  const names = listNames(lost.map(({ name }) => name));
  const paths = isWhole ? `all its ${pathCount} paths` : `${lost.length} of its ${pathCount} paths: ${names}`;
  const severity: Severity = lost.some((path) => path.severity === 'failure') ? 'failure' : 'warning';
  return {
    title: `portal ${lost[0]!.portal}`,
    items: lost,
    state: isWhole ? 'down' : 'partly down',
    detail: ` since ${since} (${formatSeconds(seconds)}), with ${paths}`,
    well: false,
    severity,
    cause: reasons.slice(0, MAX_REASONS).join('; '),
    next: 'bring it or its link back; its paths then return by themselves',
  };
}

/** Counts that began together may be a second apart, so those maps are told by the one that gives up first. */
function noticesOfMaps(maps: StatusItem[]): Notice[] {
  const keyOf = ({ state, severity, cause, next, queueSecondsLeft }: StatusItem): string =>
    JSON.stringify([state, severity, next, queueSecondsLeft === undefined ? cause : 'counting']);
  return groupedBy(maps, keyOf).map((alike) => {
    const notice = noticeOfAll(alike);
    if (alike[0]!.queueSecondsLeft === undefined) return notice;
    const inOrder = alike.toSorted((one, other) => one.queueSecondsLeft! - other.queueSecondsLeft!);
    const first = inOrder[0]!;
    const longest = inOrder.at(-1)!.queueSecondsLeft!;
    const spread = longest - first.queueSecondsLeft! > 1 ? ` (on the last map, ${formatSeconds(longest)} more)` : '';
    return { ...notice, cause: `${first.cause}${spread}` };
  });
}

/** What stands on nothing but `told`, which it joins. One with figures of its own stays in the tree. */
function noticesAbove(items: StatusItem[], told: Set<StatusItem>, byId: Map<string, StatusItem>): Notice[] {
  const above: StatusItem[] = [];
  const candidates = items.filter(
    ({ kind, on, sync, cache }) => KINDS_ABOVE_MAPS.includes(kind) && on.length > 0 && !sync && !cache,
  );
  const isNext = (item: StatusItem): boolean => !told.has(item) && item.on.every((id) => told.has(byId.get(id)!));
  for (let floor; (floor = candidates.filter(isNext)).length > 0;)
    for (const item of floor) {
      told.add(item);
      above.push(item);
    }
  // The cause of each such item names what it waits for, so no two are alike.
  const waitsForLower = ({ state, on }: StatusItem): boolean =>
    state === 'waiting' && on.some((id) => byId.get(id)!.severity === 'failure');
  const keyOf = (item: StatusItem): string =>
    JSON.stringify([item.kind, item.state, item.severity, waitsForLower(item) || [item.cause, item.next]]);
  return groupedBy(above, keyOf).map((alike) => {
    const notice = noticeOfAll(alike);
    if (alike.length === 1 || !waitsForLower(alike[0]!)) return notice;
    return { ...notice, cause: 'what they stand on is away', next: 'bring that back; they then start by themselves' };
  });
}

/** A portal that has lost only one path is left to that path. */
export function outagesOf(items: StatusItem[]): Outages {
  const told = new Set<StatusItem>();
  const portals: Notice[] = [];
  const networked = items.filter(({ portal }) => portal !== undefined);
  for (const paths of groupedBy(networked, ({ portal }) => portal)) {
    const lost = paths.filter(({ outage }) => outage);
    if (lost.length < 2) continue;
    portals.push(noticeOfPortal(lost, paths.length));
    for (const path of lost) told.add(path);
  }
  if (portals.length === 0) return { notices: [], told };
  const byId = new Map(items.map((item) => [item.id, item]));
  const pathsOf = ({ on }: StatusItem): StatusItem[] => on.map((id) => byId.get(id)!);
  const maps = items.filter((item) => item.kind === 'map' && pathsOf(item).some((path) => told.has(path)));
  for (const map of maps) for (const item of [map, ...pathsOf(map).filter(({ well }) => well)]) told.add(item);
  return { notices: [...portals, ...noticesOfMaps(maps), ...noticesAbove(items, told, byId)], told };
}
