// Checks stored bytes against their checksums. It is safe on a volume in use, so scrub and check share it.
// Only what is known to be damaged is a finding. Any other failure rejects.
import type { RetryingDevice } from '../../block/retrying-device.js';
import { allFinished, ignore } from '../../runtime/async.js';
import { isDamage, unlessDamaged } from '../../runtime/errors.js';
import type { Wanted } from '../io/wanted.js';
import { BLOCKS_PER_LEAF, CHUNKS_PER_LEAF } from '../maps/maps.js';
import type { Page } from '../maps/page-cache.js';
import type { Tree } from '../maps/tree.js';
import { type FoundSuperblock, readCopy } from '../records/superblock.js';
import type { VolumeState } from '../recovery/state.js';
import type { Findings } from './findings.js';

/** Each holds the data of one leaf of the chunk table. */
export const LEAVES_AT_ONCE = 32;

export interface ChunkVerdict {
  readonly count: number;
  /** In order. */
  readonly damaged: number[];
  readonly damagedPlaces: Set<number>;
}

export function chunksIn({ index }: Page): number[] {
  return Array.from({ length: CHUNKS_PER_LEAF }, (_, row) => index * CHUNKS_PER_LEAF + row);
}

/** A copy that was missed at one read may be sound. */
export async function verifyCopies(
  device: RetryingDevice,
  { newest, damagedCopies }: FoundSuperblock,
  findings: Findings,
): Promise<void> {
  for (const place of damagedCopies) {
    const copy = await readCopy(device, place).catch(unlessDamaged);
    if (copy?.volumeId !== newest.volumeId) findings.problem(`the superblock copy at byte ${place} is damaged`);
  }
}

/** Reads every stored copy of a page, and resolves with the places of those that are damaged. */
export async function verifyPage(
  { log }: VolumeState,
  device: RetryingDevice,
  tree: Tree,
  page: Page,
): Promise<number[]> {
  const [place, replica, length, expected] = tree.pointerTo(page);
  const places = [place, replica].filter(Boolean);
  const read = async (at: number): Promise<Buffer | undefined> =>
    (await tree.readIfSound(at, length, expected)) ??
    log.readVerified({ place: at, length, checksum: expected }, device).catch(unlessDamaged);
  // On a volume in use the page may move meanwhile, and its segment must not be reused before the second read.
  const segments = places.map((at) => log.segments.indexOf(at));
  for (const segment of segments) log.segments.addReader(segment);
  const reads = places.map(read);
  await allFinished(reads).finally(() => segments.forEach((segment) => log.segments.removeReader(segment)));
  const sound = await Promise.all(reads);
  return places.filter((_, i) => !sound[i]);
}

export function notePage(
  { maps }: VolumeState,
  tree: Tree,
  page: Page,
  damagedPlaces: number[],
  findings: Findings,
): void {
  for (const place of damagedPlaces) findings.problem(`a page of the ${tree.spec.name}, at byte ${place}, is damaged`);
  if (page.lost && !page.parent?.lost && tree === maps.blocks)
    findings.lose(page.index * tree.span(page.level), tree.span(page.level));
}

/** Reads and unpacks the chunks of a held leaf. */
export async function verifyChunks(
  { maps, frames }: VolumeState,
  device: RetryingDevice,
  leaf: Page,
): Promise<ChunkVerdict> {
  const wanted = chunksIn(leaf).flatMap((tag): Wanted[] => {
    const location = maps.locate(tag);
    return location ? [{ location, tag }] : [];
  });
  const damaged: number[] = [];
  const unread: number[] = [];
  const sortOut = (chunk: number, error: unknown): void => void (isDamage(error) ? damaged : unread).push(chunk);
  await frames.fetch(wanted, { found: ignore, failed: sortOut }, true);
  for (const tag of unread) {
    const location = maps.locate(tag);
    let failure: Error | undefined;
    const failed = (_: number, error: unknown): void => void (failure = error as Error);
    if (location) await frames.readEach([{ location, tag }], { found: ignore, failed }, device);
    if (failure && !isDamage(failure)) throw failure;
    if (failure) damaged.push(tag);
  }
  // A retired base matters only to the differences that need it, and those fail by themselves.
  const isFinding = ({ tag }: Wanted): boolean => damaged.includes(tag) && !maps.isRetired(tag);
  const places = wanted.filter(isFinding).map(({ location }) => location.place);
  return { count: wanted.length, damaged: damaged.sort((a, b) => a - b), damagedPlaces: new Set(places) };
}

export function noteChunks({ count, damagedPlaces }: ChunkVerdict, findings: Findings): void {
  findings.blocksVerified += count;
  for (const place of damagedPlaces) findings.problem(`the data at byte ${place} is damaged`);
}

/** Calls `visit` with each row of a tree of leaves that names a chunk; `afterLeaf` may wait between leaves. */
export function forEachMapping(
  tree: Tree,
  visit: (row: number, chunk: number) => void,
  afterLeaf: () => void | Promise<void>,
): Promise<void> {
  return tree.walk((page) => {
    if (page.level > 0) return;
    page.cells.forEach((chunk, row) => chunk !== 0 && visit(page.index * BLOCKS_PER_LEAF + row, chunk));
    return afterLeaf();
  });
}
