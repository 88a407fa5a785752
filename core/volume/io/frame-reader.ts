import { allFinished } from '../../runtime/async.js';
import { isDamage } from '../../runtime/errors.js';
import type { Share } from '../../runtime/memory.js';
import type { Log, Route } from '../log/log.js';
import { type Span, spansOf } from '../log/spans.js';
import type { Location, Maps } from '../maps/maps.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import { decodeDifference } from '../packing/difference.js';
import { MAX_GROUP_BYTES, unpackFrame } from '../packing/packing.js';
import { checksum } from '../records/bytes.js';
import { BLOCK, damaged } from '../records/layout.js';
import { BaseReader, type Fetch } from './base-reader.js';

const GROUPS = { kind: 'caches', least: 4 * MAX_GROUP_BYTES, most: 256 * MAX_GROUP_BYTES } as const;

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

/** What is wanted of one frame, whose bytes have passed their checksum. */
interface Fetched {
  readonly items: Wanted[];
  readonly frame: Buffer;
}

function isDifference({ location }: Wanted): boolean {
  return location.codec === Codec.DIFFERENCE;
}

const scratch = Buffer.allocUnsafeSlow(MAX_GROUP_BYTES);

/** Fetches chunks: reads their frames, checks them, unpacks them, and remembers the last groups. */
export class FrameReader {
  checksumErrors = 0;
  readonly bases: BaseReader;
  /** By place, oldest first. */
  private readonly groups = new Map<number, { buffer: Buffer; blocks: Buffer }>();
  private readonly spareBuffers: Buffer[] = [];
  private readonly share: Share;

  constructor(
    private readonly log: Log,
    maps: Maps,
    private readonly codecs: Codecs,
  ) {
    this.share = log.memory.share({ ...GROUPS, shrink: () => this.shrink() });
    this.bases = new BaseReader(maps, codecs);
  }

  /** Call before segments are reused. */
  forgetGroups(): void {
    for (const { buffer } of this.groups.values()) this.spareBuffers.push(buffer);
    this.groups.clear();
  }

  /** Gives their memory back too. */
  dropGroups(): void {
    this.groups.clear();
    this.spareBuffers.length = 0;
    this.account();
  }

  /**
   * Call it in the same turn as locating the chunks. It never rejects, and returns nothing if it is already done.
   * With `distrustCache`, the stored bytes are checked even where their content is remembered.
   */
  fetch(wanted: Wanted[], receiver: Receiver, distrustCache: boolean): Promise<void> | undefined {
    const stored = this.deliverRemembered(wanted, receiver, distrustCache);
    if (stored.length === 0) return undefined;
    if (stored.length > 1)
      return allFinished(
        spansOf(stored, this.log.segments).map((span) => this.readSpan(span, receiver, distrustCache)),
      );
    const { place, length } = stored[0]!.location;
    return this.readSpan({ place, length, items: stored }, receiver, distrustCache);
  }

  /** Delivers what is in memory, and returns the rest. */
  deliverRemembered(wanted: Wanted[], receiver: Receiver, distrustCache: boolean): Wanted[] {
    const stored: Wanted[] = [];
    for (const item of wanted) {
      const { place, length, slot } = item.location;
      const group = distrustCache ? undefined : this.groups.get(place);
      const unwritten = group || isDifference(item) ? undefined : this.log.unwritten(place, length);
      if (group) receiver.found(item.tag, group.blocks, slot * BLOCK);
      else if (!unwritten || this.deliver([item], unwritten, place, receiver, [])) stored.push(item);
    }
    return stored;
  }

  /** It never rejects. The span's segment must not have been freed since its chunks were located. */
  readSpan(span: Span<Wanted>, receiver: Receiver, distrustCache = false): Promise<void> {
    const reading = this.readWhole(span, receiver, distrustCache);
    return span.items.some(isDifference) ? this.bases.track(reading) : reading;
  }

  /** Reads frame by frame, so that each gets a verdict of its own. The caller pins their segments, unless it is one frame. */
  readEach(items: Wanted[], receiver: Receiver, route?: Route): Promise<void> {
    return this.bases.track(this.readApart(items, receiver, route));
  }

  private async readWhole(
    { place, length, items }: Span<Wanted>,
    receiver: Receiver,
    distrustCache: boolean,
  ): Promise<void> {
    const { segments } = this.log;
    const segment = segments.indexOf(place);
    const differences: Fetched[] = [];
    segments.addReader(segment);
    try {
      let doubtful;
      try {
        doubtful = await this.log.read(place, length, (bytes) =>
          this.deliver(items, bytes, place, receiver, differences),
        );
      } catch (error) {
        // A bad sector costs only the frames that lie on it.
        if (isDamage(error)) doubtful = items;
        else for (const { tag } of items) receiver.failed(tag, error);
      }
      if (doubtful) await this.readApart(doubtful, receiver);
      if (differences.length === 0) return;
      const fetch: Fetch = (bases, into) => this.fetch(bases, into, distrustCache);
      await Promise.all(differences.map((difference) => this.expand(difference, receiver, fetch)));
    } finally {
      segments.removeReader(segment);
    }
  }

  private async readApart(items: Wanted[], receiver: Receiver, route?: Route): Promise<void> {
    const { segments } = this.log;
    for (let first = 0, members; first < items.length; first += members.length) {
      members = inSameFrame(items, first);
      const { location } = members[0]!;
      segments.addReader(segments.indexOf(location.place));
      try {
        const frame = await this.log.readVerified(location, route);
        const fetch: Fetch = (bases, into) => allFinished(bases.map((base) => this.readApart([base], into, route)));
        if (location.codec === Codec.DIFFERENCE) await this.expand({ items: members, frame }, receiver, fetch);
        else hand(members, this.unpack(location, frame), receiver);
      } catch (error) {
        if (isDamage(error)) this.checksumErrors++;
        for (const { tag } of members) receiver.failed(tag, error);
      } finally {
        segments.removeReader(segments.indexOf(location.place));
      }
    }
  }

  /** Returns those whose frames fail their checksums, if there are any. It leaves `differences` to the caller. */
  private deliver(
    items: Wanted[],
    span: Buffer,
    spanStart: number,
    receiver: Receiver,
    differences: Fetched[],
  ): Wanted[] | undefined {
    let doubtful: Wanted[] | undefined;
    for (let first = 0, members; first < items.length; first += members.length) {
      members = inSameFrame(items, first);
      const { location } = members[0]!;
      const frame = span.subarray(location.place - spanStart, location.place - spanStart + location.length);
      if (checksum(frame) !== location.checksum) (doubtful ??= []).push(...members);
      else if (location.codec === Codec.DIFFERENCE) differences.push({ items: members, frame: Buffer.from(frame) });
      else hand(members, this.unpack(location, frame), receiver);
    }
    return doubtful;
  }

  /** It never rejects. Its segment must be pinned, since its place names it in the cache. */
  private async expand({ items, frame }: Fetched, receiver: Receiver, fetch: Fetch): Promise<void> {
    const { place } = items[0]!.location;
    try {
      await this.bases.expand(decodeDifference(frame), fetch, (blocks) => {
        hand(items, blocks, receiver);
        this.remember(place, (buffer) => buffer.subarray(0, blocks.copy(buffer)));
      });
    } catch (error) {
      for (const { tag } of items) receiver.failed(tag, error);
    }
  }

  private unpack({ place, codec, members }: Location, frame: Buffer): Buffer {
    if (codec !== Codec.ZSTD || members === 1) return unpackFrame(codec, frame, scratch, this.codecs);
    return this.remember(place, (buffer) => unpackFrame(codec, frame, buffer, this.codecs));
  }

  private remember(place: number, fill: (buffer: Buffer) => Buffer): Buffer {
    const known = this.groups.get(place);
    if (known) return known.blocks;
    const buffer = this.spareBuffers.pop() ?? this.evictOrAllocate();
    const blocks = fill(buffer);
    this.groups.set(place, { buffer, blocks });
    this.account();
    return blocks;
  }

  private evictOrAllocate(): Buffer {
    const hasRoom = (this.groups.size + 1) * MAX_GROUP_BYTES <= this.share.limit;
    return hasRoom ? Buffer.allocUnsafeSlow(MAX_GROUP_BYTES) : this.evict();
  }

  private shrink(): void {
    this.spareBuffers.length = 0;
    while (this.groups.size * MAX_GROUP_BYTES > this.share.limit) this.evict();
    this.account();
  }

  private account(): void {
    this.share.use((this.groups.size + this.spareBuffers.length) * MAX_GROUP_BYTES);
  }

  private evict(): Buffer {
    const [place, { buffer }] = this.groups.entries().next().value!;
    this.groups.delete(place);
    return buffer;
  }
}

/** The item at `first`, and those right after it that lie in its frame. */
function inSameFrame(items: Wanted[], first: number): Wanted[] {
  let end = first + 1;
  while (items[end]?.location.place === items[first]!.location.place) end++;
  return end - first === items.length ? items : items.slice(first, end);
}

function hand(items: readonly Wanted[], blocks: Buffer, receiver: Receiver): void {
  for (const { location, tag } of items) {
    if (blocks.length >= (location.slot + 1) * BLOCK) receiver.found(tag, blocks, location.slot * BLOCK);
    else receiver.failed(tag, damaged(`the data at byte ${location.place} of the volume's device`));
  }
}
