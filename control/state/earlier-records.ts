// Reads the saved tables of releases that kept no facts about disks. Each line had one text, its identity, for all that it knew.
import { EVERYTHING } from '../../core/block/overlay.js';
import type { KnownLine, TableLine } from '../../core/mapper/index.js';

export function formerKnowledge(type: string, identity: string | undefined): Pick<KnownLine, 'id' | 'settings'> {
  if (identity === undefined) return {};
  if (type === 'integrity') return { id: '' };
  if (type === 'crypt') return { settings: identity };
  if (['dust', 'raid', 'mirror'].includes(type)) return { settings: JSON.parse(identity) };
  if (!['cache', 'writecache', 'era', 'zoned'].includes(type)) return { id: identity };
  const { metadata, settings } = JSON.parse(identity) as { metadata?: string; settings: object };
  return { id: metadata, settings };
}

/** Those records list no owned ranges. An origin must still be withheld while its cache is away. */
export function addCacheOrigins(
  lines: readonly TableLine[],
  devices: Record<string, { owned?: [number, number][] | undefined }>,
): void {
  for (const { type, parameters } of lines) {
    const words = parameters.split(' ');
    const origin = devices[type === 'writecache' ? words[1]! : type === 'cache' ? words[2]! : ''];
    if (origin) origin.owned ??= [[0, EVERYTHING.end]];
  }
}
