import type { ZonedDisk } from '../../block/block-device.js';
import { UNMAPPED, ZonedMetadata } from './metadata.js';

const MAX_LISTED_PROBLEMS = 100;

export interface ZonedReport {
  bytes: number;
  validBytes: number;
  /** How many there are, and the first few. */
  problemCount: number;
  problems: string[];
}

/** Only reads. It goes by the set that counts, since the next start mends the other. */
export async function checkZoned(
  disk: ZonedDisk,
  onProgress?: (done: number, total: number) => void,
): Promise<ZonedReport> {
  const metadata = await ZonedMetadata.load(disk);
  const { zones, sizes, sets } = metadata;
  const report: ZonedReport = { bytes: sizes.chunks * disk.zoneBytes, validBytes: 0, problemCount: 0, problems: [] };
  const complain = (problem: string): void =>
    void (++report.problemCount <= MAX_LISTED_PROBLEMS && report.problems.push(problem));
  sets.superblocks.forEach(
    (superblock, set) =>
      superblock ?? complain(`the superblock of set ${set} is damaged; the next start writes it anew`),
  );
  const uses = metadata.uses(complain);
  for (const [zone, { kind, written }] of zones.entries()) {
    const use = uses.get(zone);
    const data = use?.isBuffer ? metadata.zonesOf(use.chunk)[0] : UNMAPPED;
    if (metadata.holdsData(zone))
      await metadata.withBitmaps(uses.has(data) ? [zone, data] : [zone], async ([valid, other]) => {
        if (!use && !valid!.isEmpty) complain(`zone ${zone} has valid blocks, and belongs to no chunk`);
        if (kind === 'sequential' && valid!.overlaps(written, Infinity))
          complain(`zone ${zone} has valid blocks past its write pointer`);
        if (other && valid!.copy().removeAll(other).count < valid!.count)
          complain(`chunk ${use!.chunk} has blocks that are valid in both its zones`);
        if (use) report.validBytes += valid!.count * valid!.unit;
      });
    onProgress?.(zone, zones.length);
  }
  return report;
}
