import { allFinished } from '../../runtime/async.js';
import { isDamage } from '../../runtime/errors.js';
import type { Log, Route } from '../log/log.js';
import { type Span, spansOf } from '../log/spans.js';
import type { Location } from '../maps/maps.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import { MAX_GROUP_BYTES, unpackFrame } from '../packing/packing.js';
import { checksum } from '../records/bytes.js';
import { BLOCK, damaged } from '../records/layout.js';

const CACHED_GROUPS = 256;

export interface Wanted {
  readonly location: Location;
  /** The caller's own number for it. */
  readonly tag: number;
}

export interface Receiver {
  /** The block is at `start` in `blocks`, which is valid only during the call. */
  found(tag: number, blocks: Buffer, start: number): void;
  failed(tag: number, error: unknown): void;
}

const scratch = Buffer.allocUnsafeSlow(MAX_GROUP_BYTES);

/** Fetches chunks: reads their frames, checks them, unpacks them, and remembers the last groups. */
export class FrameReader {
  checksumErrors = 0;
  /** By place, oldest first. */
  private readonly groups = new Map<number, { buffer: Buffer; blocks: Buffer }>();
  private readonly spareBuffers: Buffer[] = [];

  constructor(
    private readonly log: Log,
    private readonly codecs: Codecs,
  ) {}

  /** Call before segments are reused. */
  forgetGroups(): void {
    for (const { buffer } of this.groups.values()) this.spareBuffers.push(buffer);
    this.groups.clear();
  }

  /**
   * Call it in the same turn as locating the chunks. It never rejects, and returns nothing if it is already done.
   * With `distrustCache`, the stored bytes are checked even where their content is remembered.
   */
  fetch(wanted: Wanted[], receiver: Receiver, distrustCache: boolean): Promise<void> | undefined {
    const stored = this.deliverRemembered(wanted, receiver, distrustCache);
    if (stored.length === 0) return undefined;
    if (stored.length > 1)
      return allFinished(spansOf(stored, this.log.segments).map((span) => this.readSpan(span, receiver)));
    const { place, length } = stored[0]!.location;
    return this.readSpan({ place, length, items: stored }, receiver);
  }

  /** Delivers what is in memory, and returns the rest. */
  deliverRemembered(wanted: Wanted[], receiver: Receiver, distrustCache: boolean): Wanted[] {
    const stored: Wanted[] = [];
    for (const item of wanted) {
      const { place, length, slot } = item.location;
      const group = distrustCache ? undefined : this.groups.get(place);
      const unwritten = group ? undefined : this.log.unwritten(place, length);
      if (group) receiver.found(item.tag, group.blocks, slot * BLOCK);
      else if (!unwritten || this.deliver([item], unwritten, place, receiver)) stored.push(item);
    }
    return stored;
  }

  /** It never rejects. The span's segment must not have been freed since its chunks were located. */
  async readSpan({ place, length, items }: Span<Wanted>, receiver: Receiver): Promise<void> {
    const { segments } = this.log;
    const segment = segments.indexOf(place);
    segments.addReader(segment);
    try {
      let doubtful;
      try {
        doubtful = await this.log.read(place, length, (bytes) => this.deliver(items, bytes, place, receiver));
      } catch (error) {
        // A bad sector costs only the frames that lie on it.
        if (isDamage(error)) doubtful = items;
        else for (const { tag } of items) receiver.failed(tag, error);
      }
      if (doubtful) await this.readEach(doubtful, receiver);
    } finally {
      segments.removeReader(segment);
    }
  }

  /** Reads frame by frame, so that each gets a verdict of its own. The caller pins their segments, unless it is one frame. */
  async readEach(items: Wanted[], receiver: Receiver, route?: Route): Promise<void> {
    for (let first = 0, end; first < items.length; first = end) {
      const { location } = items[first]!;
      for (end = first + 1; items[end]?.location.place === location.place;) end++;
      const members = items.slice(first, end);
      try {
        const blocks = this.unpack(location, await this.log.readVerified(location, route));
        for (const item of members) hand(item, blocks, receiver);
      } catch (error) {
        if (isDamage(error)) this.checksumErrors++;
        for (const { tag } of members) receiver.failed(tag, error);
      }
    }
  }

  /** Returns those whose frames fail their checksums, if there are any. */
  private deliver(items: Wanted[], span: Buffer, spanStart: number, receiver: Receiver): Wanted[] | undefined {
    let place = 0;
    let blocks: Buffer | undefined;
    let doubtful: Wanted[] | undefined;
    for (const item of items) {
      const { location } = item;
      if (location.place !== place) {
        place = location.place;
        const frame = span.subarray(place - spanStart, place - spanStart + location.length);
        blocks = checksum(frame) === location.checksum ? this.unpack(location, frame) : undefined;
      }
      if (blocks) hand(item, blocks, receiver);
      else (doubtful ??= []).push(item);
    }
    return doubtful;
  }

  private unpack({ place, codec, members }: Location, frame: Buffer): Buffer {
    if (codec !== Codec.ZSTD || members === 1) return unpackFrame(codec, frame, scratch, this.codecs);
    const known = this.groups.get(place);
    if (known) return known.blocks;
    const buffer = this.spareBuffers.pop() ?? this.evictOrAllocate();
    const blocks = unpackFrame(codec, frame, buffer, this.codecs);
    this.groups.set(place, { buffer, blocks });
    return blocks;
  }

  private evictOrAllocate(): Buffer {
    if (this.groups.size < CACHED_GROUPS) return Buffer.allocUnsafeSlow(MAX_GROUP_BYTES);
    const [place, { buffer }] = this.groups.entries().next().value!;
    this.groups.delete(place);
    return buffer;
  }
}

function hand({ location: { place, slot }, tag }: Wanted, blocks: Buffer, receiver: Receiver): void {
  if (blocks.length >= (slot + 1) * BLOCK) receiver.found(tag, blocks, slot * BLOCK);
  else receiver.failed(tag, damaged(`the data at byte ${place} of the volume's device`));
}
