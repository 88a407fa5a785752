import { KiB } from '../../block/block-device.js';
import type { Log } from './log.js';
import type { Segments } from './segments.js';

/** Reading this much in vain is cheaper than another request, on any device. */
export const NEAR_BYTES = 16 * KiB;
const MAX_SPAN = 1024 * KiB;

interface Stored {
  readonly location: { readonly place: number; readonly length: number };
}

/** What one read fetches. */
export interface Span<Item> {
  readonly place: number;
  length: number;
  /** By place. */
  readonly items: Item[];
}

/** Joins what lies at most `gap` apart in one segment. It sorts `items`. */
export function spansOf<Item extends Stored>(items: Item[], segments: Segments, gap = NEAR_BYTES): Span<Item>[] {
  const spans: Span<Item>[] = [];
  let span: Span<Item> | undefined = undefined;
  let limit: number = 0;
  for (const item of items.sort((one, other) => one.location.place - other.location.place)) {
    const { place, length } = item.location;
    if (span && place - span.place - span.length <= gap && place + length <= limit) {
      span.length = place + length - span.place;
      span.items.push(item);
    } else {
      spans.push((span = { place, length, items: [item] }));
      limit = Math.min(place + MAX_SPAN, (segments.indexOf(place) + 1) * segments.segmentBytes);
    }
  }
  return spans;
}

interface Asked extends Stored {
  resolve(copy: Buffer): void;
  reject(error: unknown): void;
}

/** Joins the small reads of one turn. A failure fails all that shared the read, so each should then be tried alone. */
export class JoinedReads {
  private readonly asked: Asked[] = [];

  constructor(private readonly log: Log) {}

  /** Call it in the same turn as looking up the place. */
  read(place: number, length: number): Promise<Buffer> {
    const { log } = this;
    const unwritten = log.unwritten(place, length);
    if (unwritten) return Promise.resolve(Buffer.from(unwritten));
    log.segments.addReader(log.segments.indexOf(place));
    if (this.asked.length === 0) queueMicrotask(() => this.send());
    return new Promise((resolve, reject) => this.asked.push({ location: { place, length }, resolve, reject }));
  }

  private send(): void {
    const { segments } = this.log;
    for (const { place, length, items } of spansOf(this.asked.splice(0), segments, 4 * NEAR_BYTES)) {
      const deliver = (bytes: Buffer): void => {
        for (const item of items) {
          const start = item.location.place - place;
          item.resolve(Buffer.from(bytes.subarray(start, start + item.location.length)));
        }
      };
      this.log.read(place, length, deliver).catch((error: unknown) => items.forEach((item) => item.reject(error)));
      items.forEach(() => segments.removeReader(segments.indexOf(place)));
    }
  }
}
