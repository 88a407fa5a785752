// From a snapshot to a stream, and from a stream to a disk. Both run in the tool, so a daemon only serves reads and writes.
import { type BlockIo, readBytes } from '../../block/block-device.js';
import { allFinished } from '../../runtime/async.js';
import { walk, walkAhead } from '../../runtime/walk.js';
import { batchPacker } from '../packing/batch-packer.js';
import type { Codecs } from '../packing/codecs.js';
import { Fingerprints } from '../packing/fingerprints.js';
import { BLOCK } from '../records/layout.js';
import type { Run } from './changes.js';
import { MAX_RECORD_BLOCKS, type Piece, type Step, type StreamHeader, StreamWriter } from './stream.js';

/** 32 GiB of distinct blocks, for 300 MiB of memory once that much has been seen. */
const REMEMBERED_BLOCKS = 2 ** 23;
const PIECES_AHEAD = 16;
const REQUESTS_AT_ONCE = 64;

export interface SnapshotSource extends Pick<BlockIo, 'read'> {
  readonly header: StreamHeader;
  /** In the order of their blocks. */
  runs(): AsyncIterable<Run>;
}

/** Cuts runs into the steps of one record after another. */
async function* stepsOf(runs: AsyncIterable<Run>): AsyncGenerator<Step[]> {
  let steps: Step[] = [];
  let room = MAX_RECORD_BLOCKS;
  for await (const [start, length, hasData] of runs) {
    for (let first = start, count; first < start + length; first += count) {
      count = Math.min(start + length - first, hasData ? room : Infinity);
      steps.push({ action: hasData ? 'data' : 'zeros', first, count, source: 0 });
      room -= hasData ? count : 1;
      if (room > 0) continue;
      yield steps;
      steps = [];
      room = MAX_RECORD_BLOCKS;
    }
  }
  if (steps.length > 0) yield steps;
}

/** Each step that has data, with its part of the piece's. */
function withData({ steps, data }: Piece): [Step, Buffer][] {
  let at = 0;
  return steps
    .filter(({ action }) => action === 'data')
    .map((step) => [step, data.subarray(at, (at += step.count * BLOCK))]);
}

function filledBlocksOf(steps: readonly Step[]): number {
  return steps.reduce((sum, { action, count }) => sum + (action === 'zeros' ? 0 : count), 0);
}

async function readPiece(source: SnapshotSource, steps: Step[]): Promise<Piece> {
  const piece = { steps, data: Buffer.allocUnsafeSlow(filledBlocksOf(steps) * BLOCK) };
  await walk(withData(piece), REQUESTS_AT_ONCE, ([{ first }, into]) => source.read(first * BLOCK, into));
  return piece;
}

/** Adds one block, to the last step if it continues that. */
function append(steps: Step[], action: Step['action'], first: number, source = 0): void {
  const last = steps.at(-1);
  const follows = last?.action === action && last.first + last.count === first;
  if (follows && (action !== 'copy' || (last.source + last.count === source && source < last.first))) last.count++;
  else steps.push({ action, first, count: 1, source });
}

interface Printed {
  readonly piece: Piece;
  /** By block. */
  readonly contents: ReadonlyMap<number, Buffer>;
  readonly prints: ArrayLike<number>;
}

/** Turns blocks that the stream has had already into copies. Fingerprints only say where to look: the bytes are compared. */
class Duplicates {
  private readonly fingerprints = new Fingerprints(REMEMBERED_BLOCKS);
  /** By the number of a fingerprint: the block that had it first. */
  private blocks = new Float64Array(MAX_RECORD_BLOCKS);
  private readonly packer;

  constructor(
    private readonly source: SnapshotSource,
    codecs: Codecs,
  ) {
    this.packer = batchPacker(codecs);
  }

  async printsOf(piece: Piece): Promise<Printed> {
    const contents = new Map<number, Buffer>();
    for (const [{ first, count }, data] of withData(piece))
      for (let i = 0; i < count; i++) contents.set(first + i, data.subarray(i * BLOCK, (i + 1) * BLOCK));
    return {
      piece,
      contents,
      prints: contents.size === 0 ? [] : await this.packer.fingerprints([...contents.values()]),
    };
  }

  /** Calls may overlap, but must begin in the order of the stream. */
  async without(printed: Printed): Promise<Piece> {
    const { piece, contents } = printed;
    const sources = await this.sourcesOf(printed);
    if (sources.size === 0) return piece;
    const steps: Step[] = [];
    for (const step of piece.steps) {
      if (step.action === 'zeros') steps.push(step);
      for (let block = step.first; step.action === 'data' && block < step.first + step.count; block++)
        append(steps, sources.has(block) ? 'copy' : 'data', block, sources.get(block));
    }
    return { steps, data: Buffer.concat([...contents].flatMap(([block, data]) => (sources.has(block) ? [] : data))) };
  }

  /** By block: an earlier one with the same bytes. */
  private async sourcesOf({ contents, prints }: Printed): Promise<Map<number, number>> {
    const guesses: Step[] = [];
    [...contents.keys()].forEach((block, i) => {
      const earlier = this.firstWith(prints[i]!, block);
      if (earlier !== block) append(guesses, 'copy', block, earlier);
    });
    const sources = new Map<number, number>();
    await walk(guesses, REQUESTS_AT_ONCE, async ({ first, count, source }) => {
      const atHand = count === 1 ? contents.get(source) : undefined;
      const bytes = atHand ?? (await readBytes(this.source, source * BLOCK, count * BLOCK));
      for (let i = 0; i < count; i++)
        if (contents.get(first + i)!.equals(bytes.subarray(i * BLOCK, (i + 1) * BLOCK)))
          sources.set(first + i, source + i);
    });
    return sources;
  }

  private firstWith(fingerprint: number, block: number): number {
    const known = this.fingerprints.count;
    const number = this.fingerprints.numberOf(fingerprint);
    // The table forgets before it has twice as many as it should remember.
    const slot = number % (2 * REMEMBERED_BLOCKS);
    if (number <= known) return this.blocks[slot]!;
    if (slot >= this.blocks.length) {
      const { blocks } = this;
      this.blocks = new Float64Array(2 * blocks.length);
      this.blocks.set(blocks);
    }
    this.blocks[slot] = block;
    return block;
  }
}

/** `onProgress` is told how many more of the header's `dataBlocks` are done. */
export async function* streamOf(
  source: SnapshotSource,
  codecs: Codecs,
  onProgress: (blocks: number) => void,
): AsyncGenerator<Buffer> {
  const writer = new StreamWriter(codecs);
  const duplicates = new Duplicates(source, codecs);
  yield writer.header(source.header);
  const read = async (steps: Step[]): Promise<Printed> => duplicates.printsOf(await readPiece(source, steps));
  const printed = walkAhead(stepsOf(source.runs()), PIECES_AHEAD, read);
  for await (const piece of walkAhead(printed, PIECES_AHEAD, (one) => duplicates.without(one))) {
    yield writer.piece(piece);
    onProgress(filledBlocksOf(piece.steps));
  }
  yield writer.end();
}

/** `disk` starts as a copy of the stream's base, or empty. */
export async function applyStream(
  pieces: AsyncIterable<Piece>,
  disk: Pick<BlockIo, 'read' | 'write' | 'writeZeroes'>,
  onProgress: (blocks: number) => void,
): Promise<void> {
  const fill = async (piece: Piece, earlier: readonly Promise<void>[]): Promise<void> => {
    const only = (wanted: Step['action']): Step[] => piece.steps.filter(({ action }) => action === wanted);
    await walk(withData(piece), REQUESTS_AT_ONCE, ([{ first }, data]) => disk.write(first * BLOCK, data));
    await walk(only('zeros'), REQUESTS_AT_ONCE, ({ first, count }) =>
      disk.writeZeroes(first * BLOCK, count * BLOCK, true),
    );
    if (only('copy').length > 0) await allFinished(earlier);
    await walk(only('copy'), REQUESTS_AT_ONCE, async ({ first, count, source }) =>
      disk.write(first * BLOCK, await readBytes(disk, source * BLOCK, count * BLOCK)),
    );
    onProgress(filledBlocksOf(piece.steps));
  };
  let latest: Promise<void>[] = [];
  await walk(pieces, PIECES_AHEAD, (piece) => {
    const filling = fill(piece, latest);
    latest = [...latest.slice(-PIECES_AHEAD), filling];
    return filling;
  });
}
