// Metadata from before an eviction gives that slot's new block to its old one, unless the fast device was put back too.
import type { BlockDevice } from '../../../block/block-device.js';
import type { Facts, Found, RangeFacts } from '../../../block/facts.js';
import type { Landmark } from '../../../block/landmarks.js';
import { landmarksOnFast } from '../../../formats/cache/index.js';

/** The first generation without the mapping that was last removed, and the newest landmarks of the fast device. */
type Eviction = [generation: number, landmarks: Landmark[]];

function evictionIn({ eviction }: Facts): Eviction | undefined {
  return eviction === undefined ? undefined : (JSON.parse(eviction) as Eviction);
}

/** Call after each commit. */
export function noteEviction(metadata: RangeFacts, hasRemoved: boolean, landmarks: readonly Landmark[]): void {
  const { generation: reached = 0 } = metadata.known;
  const last = hasRemoved ? reached : evictionIn(metadata.known)?.[0];
  if (last === undefined) return;
  // An older copy that was accepted counts on from where it was.
  const generation = Math.min(last, reached);
  const eviction: Eviction = [generation, landmarks.map(([offset, checksum]) => [offset, checksum])];
  metadata.noteSoon({ eviction: JSON.stringify(eviction) });
}

/** Whether slots may hold other blocks than that metadata says. `recorded` are its own landmarks. */
export async function mayBeReused(
  known: Facts,
  found: Found,
  recorded: readonly Landmark[],
  fast: BlockDevice,
): Promise<boolean> {
  const [generation, newest] = evictionIn(known) ?? [0, []];
  if (found.id !== known.id || found.generation! >= generation) return false;
  const since = newest.filter((mark) => !recorded.some((same) => same[0] === mark[0] && same[1] === mark[1]));
  return since.length > 0 && (await landmarksOnFast(since, fast, 'most')) !== undefined;
}
