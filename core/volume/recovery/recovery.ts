import type { Clock } from '../../runtime/environment.js';
import type { Log, Route } from '../log/log.js';
import { SegmentWindow } from '../log/segment-window.js';
import type { Maps, PlacedFrame } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import { ByteReader } from '../records/bytes.js';
import { BLOCK, BLOCKS_PER_DISK_ENTRY } from '../records/layout.js';
import { type DiskEntry, entriesOf, FINGERPRINT_BYTES, type MapEntry, type ParsedRecord } from '../records/record.js';
import type { Superblock } from '../records/superblock.js';

const BLOCKS_PER_PREFETCH = 512;

interface TailRecord {
  sequence: number;
  place: number;
  /** Unknown for a record that was rebuilt from the next one's copy of its directory. */
  end: number | undefined;
  directory: Buffer;
  fingerprints: Buffer;
  framesIntact: boolean;
}

/** The journal since the last checkpoint. */
export interface Tail {
  /** An unbroken run from the checkpoint on. */
  replayable: TailRecord[];
  /** Found after a hole or a torn record. */
  abandoned: TailRecord[];
  /** Places of flushed records that are damaged, and were rebuilt from the next one's copy of their directory. */
  rebuilt: number[];
  /** Whether the run ends before the point to which the journal is known to have been flushed. */
  flushedRecordsMissing: boolean;
  /** Whether a bad medium lies where the journal is, or was to go on. */
  hasBadSectors: boolean;
}

class TailReader {
  private readonly records: TailRecord[] = [];
  private readonly window: SegmentWindow;
  private flushedThrough: number;
  private last: { sequence: number; checksum: number; end: number; ahead: number[] };

  constructor(
    private readonly log: Log,
    device: Route,
    private readonly superblock: Superblock,
  ) {
    const { journalSequence: sequence, journalChain, journalEnd: end, nextSegment, segmentAfterNext } = superblock;
    this.window = new SegmentWindow(log, device);
    this.flushedThrough = sequence;
    this.last = { sequence, checksum: journalChain, end, ahead: [nextSegment, segmentAfterNext] };
  }

  async read(rememberedFlush: number): Promise<Tail> {
    const { records, superblock } = this;
    // Nothing is journaled after the checkpoint of a clean close.
    for (let record; superblock.inUse && (record = await this.next());) await this.accept(record);
    const { flushedThrough } = this;
    const mayBeTorn = (sequence: number): boolean => sequence > Math.max(flushedThrough, rememberedFlush);
    const breaksRun = ({ sequence, framesIntact }: TailRecord, i: number): boolean =>
      sequence !== superblock.journalSequence + i + 1 || (!framesIntact && mayBeTorn(sequence));
    const firstBreak = records.findIndex(breaksRun);
    const replayable = records.slice(0, firstBreak < 0 ? Infinity : firstBreak);
    return {
      replayable,
      abandoned: records.slice(replayable.length),
      rebuilt: replayable.filter(({ end, sequence }) => !end && sequence <= flushedThrough).map(({ place }) => place),
      flushedRecordsMissing: superblock.journalSequence + replayable.length < flushedThrough,
      hasBadSectors: this.window.hasMetBadSectors,
    };
  }

  /** Right after the last record, unless that ended its segment, and then the segments planned to follow. */
  private startingPoints(): number[] {
    const { segmentBytes } = this.log.segments;
    const { end, ahead } = this.last;
    return [end % segmentBytes === 0 ? 0 : end, ...ahead.map((segment) => segment * segmentBytes)];
  }

  private isLater({ header }: ParsedRecord): boolean {
    return header.epoch === this.superblock.epoch && header.sequence > this.last.sequence;
  }

  /** Neither a hole nor the end is believed on one read. */
  private async next(): Promise<ParsedRecord | undefined> {
    const record = await this.successor();
    if (record) return record;
    return this.window.beCareful() ? this.next() : this.anyLater();
  }

  private async successor(): Promise<ParsedRecord | undefined> {
    for (const place of this.startingPoints().slice(0, 2).filter(Boolean)) {
      const record = await this.window.recordAt(place);
      if (!record || !this.isLater(record)) continue;
      if (record.header.sequence === this.last.sequence + 1 && record.header.chain === this.last.checksum)
        return record;
    }
    return undefined;
  }

  private async anyLater(): Promise<ParsedRecord | undefined> {
    const { segments } = this.log;
    for (const start of this.startingPoints().filter(Boolean)) {
      // Block by block: a leftover record of an older lap may seem to cover the place of a newer one.
      for (let place = start; segments.indexOf(place) === segments.indexOf(start); place += BLOCK) {
        const record = await this.window.recordAt(place);
        if (record && this.isLater(record) && record.header.sequence > this.last.sequence + 1) return record;
      }
    }
    return undefined;
  }

  private async accept({ header, end, directory, previousDirectory, fingerprints }: ParsedRecord): Promise<void> {
    const { sequence, place, previousPlace } = header;
    if (sequence > this.last.sequence + 1) {
      await this.add({
        sequence: sequence - 1,
        place: previousPlace,
        end: undefined,
        directory: previousDirectory,
        fingerprints: Buffer.alloc(0),
      });
    }
    await this.add({ sequence, place, end, directory, fingerprints });
    this.flushedThrough = Math.max(this.flushedThrough, header.flushedThrough);
    this.last = { sequence, checksum: header.checksum, end, ahead: [header.nextSegment, header.segmentAfterNext] };
  }

  private async add(record: Omit<TailRecord, 'framesIntact'>): Promise<void> {
    const framesIntact = await this.window.hasIntactFrames(record.place, record.directory);
    this.records.push({ ...record, framesIntact });
    this.log.segments.claim(this.log.segments.indexOf(record.place));
  }
}

/** Reads the tail, and changes only the bad copies of a mirror. No later record may vouch for the last flush yet. */
export function readTail(log: Log, device: Route, superblock: Superblock, rememberedFlush: number): Promise<Tail> {
  return new TailReader(log, device, superblock).read(rememberedFlush);
}

interface Commit {
  frames: PlacedFrame[];
  change: MapEntry | DiskEntry;
}

/** Frames count only with the map entry that follows them. */
export function* commitsOf(records: readonly TailRecord[]): Generator<Commit> {
  let frames: PlacedFrame[] = [];
  for (const record of records) {
    const stored = new ByteReader(record.fingerprints);
    for (const [entry, place] of entriesOf(record.directory, record.place)) {
      if (entry.kind === 'frame') {
        frames.push({
          entry,
          place,
          fingerprints: entry.chunks.map(() => (stored.done ? 0 : stored.fixed(FINGERPRINT_BYTES))),
        });
      } else if (entry.kind !== 'page' && entry.kind !== 'usage') {
        yield { frames, change: entry };
        frames = [];
      }
    }
  }
}

/** Applies the tail to the maps, in memory. */
export async function replay({ replayable }: Tail, maps: Maps, clock: Clock): Promise<void> {
  let pending: Commit[] = [];
  let blocks = 0;
  for (const commit of commitsOf(replayable)) {
    pending.push(commit);
    blocks += commit.change.kind === 'map' ? commit.change.blocks.length : BLOCKS_PER_DISK_ENTRY;
    if (blocks < BLOCKS_PER_PREFETCH) continue;
    await applyAll(pending, maps);
    pending = [];
    blocks = 0;
    await clock.yield();
  }
  await applyAll(pending, maps);
}

/** Loads the pages of many commits at once, since a remote device answers many reads as fast as one. */
async function applyAll(commits: Commit[], maps: Maps): Promise<void> {
  const hold = new Hold(maps.cache);
  try {
    // Each may need other pages once those before it are applied, but most are found here.
    while (commits.filter((commit) => !reach(commit, maps, hold)).length > 0) await hold.loaded();
    for (const commit of commits) {
      while (!reach(commit, maps, hold) || !apply(commit, maps, hold)) await hold.loaded();
    }
  } finally {
    hold.release();
  }
}

function reach({ change }: Commit, maps: Maps, hold: Hold): boolean {
  if (change.kind !== 'map') return maps.catalog.reach(change, hold);
  const map = maps.mapOf(change.disk);
  map?.sharedLeaves(change.blocks, hold);
  return maps.reachCommit(map ? change.blocks : [], change.chunks, 0, hold, map);
}

/** Returns whether it is done. Only damage makes a disk unknown, or leaves it short of a leaf that it had owned. */
function apply({ frames, change }: Commit, maps: Maps, hold: Hold): boolean {
  if (change.kind !== 'map') {
    maps.catalog.apply(change, hold);
    return true;
  }
  const map = maps.mapOf(change.disk);
  const [leaf] = map?.sharedLeaves(change.blocks, hold) ?? [];
  if (leaf !== undefined) {
    const own = { kind: 'own', length: 0, disk: change.disk, leaf } as const;
    if (maps.catalog.reach(own, hold)) maps.catalog.apply(own, hold);
    return false;
  }
  maps.apply(frames, map ? change.blocks : [], change.chunks, map);
  return true;
}
