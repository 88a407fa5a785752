// Where a range lies, by names that outlast a restart, a reload and a device's number.
import { EVERYTHING, overlaps, type Range } from '../../block/overlay.js';
import { withoutSecrets } from '../../transports/index.js';
import { type Entry, placesOf } from '../tables/device-registry.js';
import { spansOf } from '../tables/footprint.js';
import { Stacked } from '../tables/stacked.js';

/** A disk is a file, a URI, a WWID, or a mapped device that is no pure mapping. */
export interface DiskRange extends Range {
  readonly disk: string;
}

/** What a table calls a device, without its number. */
export function lastingName({ source, uuid }: { source: string; uuid?: string | undefined }): string {
  return uuid ? `uuid ${uuid}` : withoutSecrets(source);
}

export function nameOfDevice({ name, uuid }: { name: string; uuid: string }): string {
  return lastingName({ source: `/dev/mapper/${name}`, uuid });
}

export function nameOfEntry(entry: Entry): string {
  return entry.device instanceof Stacked ? nameOfDevice(entry.device) : lastingName({ source: entry.source() });
}

/** It follows pure mappings down, and gives a disk under each of its names. */
export function rangesOn(entry: Entry, { start, end }: Range): DiskRange[] {
  if (entry.device instanceof Stacked) return rangesUnder(entry.device, { start, end });
  return (entry.lastingPlaces?.() ?? placesOf(entry)).map(({ disk, offset, length = end }) => ({
    disk,
    start: offset + start,
    end: Math.min(offset + Math.min(end, length), EVERYTHING.end),
  }));
}

export function rangesUnder(device: Stacked, range: Range, table = device.table): DiskRange[] {
  return (table?.segmentsIn(range) ?? []).flatMap((segment) => {
    // What lay there has not moved: it is away.
    if (segment.type === 'error') return [];
    const start = Math.max(segment.start, range.start);
    const end = Math.min(segment.end, range.end);
    const spans = spansOf(segment, start - segment.start, end - segment.start);
    if (spans.length === 0) return [{ disk: nameOfDevice(device), start, end }];
    return spans.flatMap((span) => rangesOn(span.entry, span));
  });
}

export function meet(some: readonly DiskRange[], others: readonly DiskRange[]): boolean {
  return some.some((one) => others.some((other) => one.disk === other.disk && overlaps(one, other)));
}
