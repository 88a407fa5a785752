// What `dmstack status` prints.
import { formatSize } from '../../../conf/text/sizes.js';
import { describeClients } from '../../../core/runtime/client.js';
import { type Notice, noticeOf, type Outages, outagesOf } from './outages.js';
import { headline, hitRate, type Status, type StatusItem } from './status.js';

function remarksOn({ sync, cache }: StatusItem): string {
  const remarks = sync ? [`${sync.action} at ${Math.floor(100 * sync.progress)}%`] : [];
  if (cache) remarks.push(`${formatSize(cache.dirtyBytes)} dirty`);
  if (cache && cache.readHits + cache.readMisses > 0)
    remarks.push(`${hitRate(cache.readHits, cache.readMisses)} read hits`);
  if (cache && cache.writeHits + cache.writeMisses > 0)
    remarks.push(`${hitRate(cache.writeHits, cache.writeMisses)} write hits`);
  return remarks.map((remark) => `, ${remark}`).join('');
}

function linesUnder({ well, cause, next, items }: Notice, indent: string): string[] {
  const texts = well ? [] : [`cause: ${cause}`, `next:  ${next}`];
  const clients = items.flatMap((item) => item.clients ?? []);
  if (clients.length > 0) texts.push(`clients: ${describeClients(clients)}`);
  return texts.map((text) => indent + text.replaceAll('\n', `\n${indent}`));
}

/** Each item above those that it stands on. One that several stand on is drawn in full once. */
function treeOf({ items }: Status, told: Outages['told']): string[] {
  const byId = new Map(items.map((item) => [item.id, item]));
  const covered = new Set(items.flatMap(({ on }) => on));
  const inMaps = new Set(items.flatMap(({ kind, on }) => (kind === 'map' ? on : [])));
  const drawn = new Set(told);
  const lines: string[] = [];
  const draw = (item: StatusItem, branch: string, margin: string): void => {
    const { name, kind, target, state } = item;
    // An array's paths stand under their maps.
    const isElsewhere = (lower: StatusItem): boolean => kind === 'array' && (inMaps.has(lower.id) || told.has(lower));
    const lowers = item.on.flatMap((id) => byId.get(id) ?? []).filter((lower) => !isElsewhere(lower));
    const isRepeat = drawn.has(item) && (lowers.length > 0 || !item.well || item.clients !== undefined);
    const title = `${name} (${kind === 'device' ? (target ?? kind) : kind})`;
    lines.push(`${branch}${title}: ${state}${remarksOn(item)}${isRepeat ? ', see above' : ''}`);
    if (isRepeat) return;
    drawn.add(item);
    lines.push(...linesUnder(noticeOf(item), `${margin}${lowers.length > 0 ? '|' : ' '}  `));
    lowers.forEach((lower, i) => {
      const isLast = i === lowers.length - 1;
      draw(lower, margin + (isLast ? '`- ' : '|- '), margin + (isLast ? '   ' : '|  '));
    });
  };
  for (const item of items) if (!covered.has(item.id) && !told.has(item)) draw(item, '', '');
  for (const item of items) if (!drawn.has(item)) draw(item, '', '');
  return lines;
}

/** The outages come first. With `showsAll`, what they have hit stays in the tree instead. */
export function drawStatus(status: Status, showsAll = false): string {
  const { notices, told } = outagesOf(showsAll ? [] : status.items);
  const outages = notices.flatMap((notice) => [
    `${notice.title}: ${notice.state}${notice.detail ?? ''}`,
    ...linesUnder(notice, '   '),
  ]);
  const parts = [outages, treeOf(status, told), [headline(status)]].filter((lines) => lines.length > 0);
  return parts.map((lines) => `${lines.join('\n')}\n`).join('\n');
}
