import type { Losses, Report } from '../../../../core/volume/index.js';

export const VDO_USAGE = `Usage: dmstack vdo stats [--savings | --verbose | --json] [NAME...]
       dmstack vdo compact [--json] NAME
       dmstack vdo scrub [--json] NAME
       dmstack vdo format [--force] [--logical-size SIZE] FILE|URI
       dmstack vdo check [--repair] [--bad-sectors] [--json] FILE|URI
       dmstack vdo estimate [--compression TYPE]... [--raw] [--json] FILE|URI...
       dmstack vdo import [--compression TYPE] [--logical-size SIZE] [--physical-size SIZE] [--raw] [--json] FROM TO

  stats   Show the space that running volumes use and save. --savings says what each method saves.
  compact Pack a running volume as tightly as it can now, and return once that is durable.
  scrub   Verify every checksum of a running volume.
  format  Make an empty volume on a blank device. --force destroys whatever the device holds.
          Without --logical-size, the first table or stack.ini decides it.
  check   Verify every checksum and count of a volume that is not in use. It exits 0 only for a sound one.
          --repair rebuilds what it can, and lists the logical ranges that were lost, which then read as zeros.
          It exits 0 if nothing was lost. It stops if the disk does not answer. A server's I/O error may be an outage,
          so it counts as damage only with --bad-sectors.
  estimate
          Say what deduplication and each compression (auto, off, lz4, zstd, zstd:LEVEL) would save on these together.
  import  Copy an image, a URI, a disk of Linux's dm-vdo or a volume of ours into a new volume, pack it and verify it.
          TO is a blank device, or a file to create with --physical-size. Run it again to resume.
          --raw takes the bytes of FROM as they are, even if they are a volume.

Example: dmstack vdo stats --json data
`;

function describeRange({ disk, offset, length }: Losses['lost'][number]): string {
  return `logical bytes ${offset}-${offset + length - 1}${disk ? ` of ${disk}` : ''} (${length} bytes)`;
}

export function describeLosses({ lost, rolledBack }: Losses): string {
  const losses = [...(rolledBack ? ['the end of the journal'] : []), ...lost.map(describeRange)];
  return losses.map((what) => `giving up ${what}\n`).join('');
}

export function describeReport(
  name: string,
  { problems, problemCount, lost, blocksVerified }: Report,
  advice: string,
): string {
  if (problemCount === 0) return `${name}: sound; ${blocksVerified} stored blocks verified\n`;
  const unlisted = problemCount > problems.length ? [`and ${problemCount - problems.length} more`] : [];
  const ranges = lost.map((range) => `lost: ${describeRange(range)}`);
  const verdict = `${name}: damaged; ${problemCount} problem${problemCount === 1 ? '' : 's'}, ${lost.reduce((sum, { length }) => sum + length, 0)} bytes lost`;
  return `${[...problems, ...unlisted, ...ranges, verdict, advice].join('\n')}\n`;
}
