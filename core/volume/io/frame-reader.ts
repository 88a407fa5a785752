import { allFinished } from '../../runtime/async.js';
import { isDamage } from '../../runtime/errors.js';
import type { Log, Route } from '../log/log.js';
import { type Span, spansOf } from '../log/spans.js';
import type { Location, Maps } from '../maps/maps.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import { decodeDifference } from '../packing/difference.js';
import { MAX_GROUP_BYTES, unpackFrame } from '../packing/packing.js';
import { checksum } from '../records/bytes.js';
import { BLOCK, damaged } from '../records/layout.js';
import { BaseReader, type Fetch } from './base-reader.js';
import { GroupCache } from './group-cache.js';
import type { Receiver, Wanted } from './wanted.js';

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
  readonly groups: GroupCache;

  constructor(
    private readonly log: Log,
    maps: Maps,
    private readonly codecs: Codecs,
  ) {
    this.groups = new GroupCache(log.memory);
    this.bases = new BaseReader(maps, codecs);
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
      if (group) receiver.found(item.tag, group, slot * BLOCK);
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
    const failed: Receiver['failed'] = (tag, error) => receiver.failed(tag, error);
    try {
      await this.bases.expand(decodeDifference(frame), items, { fetch, failed }, (sound, blocks, isWhole) => {
        hand(sound, blocks, receiver);
        if (isWhole) this.groups.keep(place, blocks);
      });
    } catch (error) {
      for (const { tag } of items) receiver.failed(tag, error);
    }
  }

  private unpack({ place, codec, members }: Location, frame: Buffer): Buffer {
    if (codec !== Codec.ZSTD || members === 1) return unpackFrame(codec, frame, scratch, this.codecs);
    const known = this.groups.get(place);
    if (known) return known;
    const blocks = unpackFrame(codec, frame, scratch, this.codecs);
    this.groups.keep(place, blocks);
    return blocks;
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
