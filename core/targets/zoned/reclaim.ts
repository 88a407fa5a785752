import { MiB } from '../../block/block-device.js';
import { readSteady, type Source } from '../../block/steady-read.js';
import { UNMAPPED } from '../../formats/zoned/index.js';
import type { Held, Zones } from './zones.js';

const PIECE_BYTES = MiB;

function sourceOf(zones: Zones, held: Held[]): Source {
  return { read: (at, into) => zones.read(held, at, into) };
}

/** Call with the chunk held. It moves the chunk into a free sequential zone, and resolves with false if there is none. */
export async function moveToSequential(zones: Zones, chunk: number, mayGoOn: () => boolean): Promise<boolean> {
  const { metadata } = zones;
  const fresh = await zones.take('sequential');
  if (fresh === undefined) return false;
  await zones.with([fresh, ...metadata.zonesOf(chunk)], async ([target, ...sources]) => {
    const valid = sources.reduce((all, source) => all.addAll(source.valid), target!.valid.copy());
    const end = [...valid.runs()].at(-1)?.[1] ?? 0;
    const piece = Buffer.allocUnsafeSlow(PIECE_BYTES);
    let at = 0;
    try {
      for (; at < end && mayGoOn(); at += PIECE_BYTES) {
        const part = piece.subarray(0, Math.min(PIECE_BYTES, end - at));
        await readSteady(sourceOf(zones, sources), at, part);
        await zones.write(fresh, at, part);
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
    const piece = Buffer.allocUnsafeSlow(PIECE_BYTES);
    for (const [start, end] of data.valid.runs())
      for (let at = start; at < end; at += PIECE_BYTES) {
        const part = piece.subarray(0, Math.min(PIECE_BYTES, end - at));
        await readSteady(sourceOf(zones, [data]), at, part);
        await zones.write(buffer.zone, at, part);
      }
    zones.metadata.note(buffer.zone, buffer.valid.addAll(data.valid));
    zones.metadata.assign(chunk, buffer.zone, UNMAPPED);
    zones.release(data);
  });
}
