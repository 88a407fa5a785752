import { MiB } from '../../block/block-device.js';
import { readSteady, type Source } from '../../block/steady-read.js';
import { UNMAPPED } from '../../formats/zoned/index.js';
import type { InTurn } from '../../runtime/turns.js';
import { type Items, stretches, walk, walkAhead } from '../../runtime/walk.js';
import type { Held, Zones } from './zones.js';

const PIECE_BYTES = MiB;
const PIECES_AHEAD = 8;

/** How a move goes on, piece by piece. */
export interface Moving {
  mayGoOn(): boolean;
  inTurn: InTurn;
}

export const AT_ONCE: Moving = { mayGoOn: () => true, inTurn: (write) => write() };

/** Reads ahead, and leaves it to the caller to write in order. */
function piecesOf(
  zones: Zones,
  held: Held[],
  ranges: Items<[number, number]>,
): AsyncGenerator<[at: number, bytes: Buffer], void> {
  const source: Source = { read: (at, into) => zones.read(held, at, into) };
  return walkAhead(ranges, PIECES_AHEAD, async ([start, end]) => {
    const bytes = Buffer.allocUnsafeSlow(end - start);
    await readSteady(source, start, bytes);
    return [start, bytes];
  });
}

/** Call with the chunk held. It moves the chunk into a free sequential zone, and resolves with false if there is none. */
export async function moveToSequential(zones: Zones, chunk: number, moving: Moving): Promise<boolean> {
  const { metadata } = zones;
  const fresh = await zones.take('sequential');
  if (fresh === undefined) return false;
  await zones.with([fresh, ...metadata.zonesOf(chunk)], async ([target, ...sources]) => {
    const valid = sources.reduce((all, source) => all.addAll(source.valid), target!.valid.copy());
    const end = [...valid.runs()].at(-1)?.[1] ?? 0;
    let at = 0;
    try {
      for await (const [start, bytes] of piecesOf(zones, sources, stretches(0, end, PIECE_BYTES))) {
        if (!moving.mayGoOn()) break;
        await moving.inTurn(() => zones.write(fresh, start, bytes));
        at = start + bytes.length;
      }
    } finally {
      if (at < end) zones.release(target!);
    }
    if (at < end) return;
    metadata.note(fresh, target!.valid.addAll(valid));
    metadata.assign(chunk, fresh);
    zones.buffered.delete(chunk);
    for (const source of sources) zones.release(source);
  });
  return true;
}

/** Call with the chunk held. It frees the chunk's sequential zone, whose blocks go to its buffer zone. */
export function mergeIntoBuffer(zones: Zones, chunk: number): Promise<void> {
  return zones.with(zones.metadata.zonesOf(chunk), async (held) => {
    const [data, buffer] = held as [Held, Held | undefined];
    if (!buffer) return;
    const ranges = [...data.valid.runs()].flatMap(([start, end]) => [...stretches(start, end, PIECE_BYTES)]);
    await walk(piecesOf(zones, [data], ranges), PIECES_AHEAD, ([at, bytes]) => zones.write(buffer.zone, at, bytes));
    zones.metadata.note(buffer.zone, buffer.valid.addAll(data.valid));
    zones.metadata.assign(chunk, buffer.zone, UNMAPPED);
    zones.release(data);
  });
}
