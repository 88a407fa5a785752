// How grave each item of a status is, given what stands above it and below it.
import { SEVERITIES, severityOf, type Status, type StatusItem } from './status.js';

/** Clients reach these only through a device. */
const INNER_KINDS: StatusItem['kind'][] = ['path', 'file', 'uri'];
/** The states of a map or an array that does without a member. */
const SPARING_STATES = ['degraded', 'rebuilding'];

/** Asks about each item once, so that a diamond costs no more than a chain, and a ring ends. */
function remembering(decide: (item: StatusItem) => boolean): (item: StatusItem) => boolean {
  const answers = new Map<StatusItem, boolean>();
  return (item) => {
    if (!answers.has(item)) answers.set(item, false).set(item, decide(item));
    return answers.get(item)!;
  };
}

/** What waits for a standby is a standby too. Any other fault below it is an item of its own. */
function excuseStandbys(items: StatusItem[]): void {
  const byId = new Map(items.map((item) => [item.id, item]));
  const standsBy: (item: StatusItem) => boolean = remembering((item) => {
    if (item.severity === 'ok') return true;
    return item.state === 'waiting' && item.on.some((id) => standsBy(byId.get(id)!));
  });
  for (const item of items) if (standsBy(item)) item.severity = 'ok';
}

/** A path or a disk that a map or an array does without costs no client anything. */
function excuseSpared(items: StatusItem[]): void {
  const uppers = new Map<string, StatusItem[]>(items.map(({ id }) => [id, []]));
  // An array only lists its paths, and needs none of them.
  for (const item of items) if (item.kind !== 'array') for (const id of item.on) uppers.get(id)!.push(item);
  const spares = (upper: StatusItem): boolean => {
    if (severityOf(upper) === 'failure') return false;
    return upper.kind === 'map' || SPARING_STATES.includes(upper.state) || isSpared(upper);
  };
  const isSpared: (item: StatusItem) => boolean = remembering(({ id }) => {
    const above = uppers.get(id)!;
    return above.length > 0 && above.every(spares);
  });
  for (const item of items) {
    if (item.severity !== 'failure' || !INNER_KINDS.includes(item.kind)) continue;
    const isUnused = item.kind === 'path' && uppers.get(item.id)!.length === 0;
    // A path that has never answered is in no map. If all paths are like that, a whole disk is missing.
    const hasCompany = isUnused && items.some((other) => other.kind === 'map' && severityOf(other) !== 'failure');
    if (hasCompany || isSpared(item)) item.severity = 'warning';
  }
}

/** Settles the severity of each item, and sums them up. Every id in an `on` must be that of an item. */
export function statusOf(items: StatusItem[]): Status {
  const well = items.every((item) => item.well);
  if (well) return { well, severity: 'ok', items };
  excuseStandbys(items);
  excuseSpared(items);
  const gravest = items.reduce((rank, item) => Math.max(rank, SEVERITIES.indexOf(severityOf(item))), 0);
  return { well, severity: SEVERITIES[gravest]!, items };
}
