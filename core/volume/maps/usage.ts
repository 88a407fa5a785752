// The stored table of live bytes per segment. It leaves itself out; whoever writes or reads it adds that.
import { KiB } from '../../block/block-device.js';
import { unlessDamaged } from '../../runtime/errors.js';
import type { Blob, Log } from '../log/log.js';
import { ByteReader, ByteWriter, checksum } from '../records/bytes.js';

export const USAGE_BYTES_PER_SEGMENT = 8;
const PIECE_BYTES = 16 * KiB;

export type { Blob };

/** Returns the blobs that it wrote; the first lists the others. */
export function writeUsage(log: Log): Blob[] {
  const { segments } = log;
  const table = new ByteWriter(segments.usedCount * USAGE_BYTES_PER_SEGMENT);
  for (let index = 0, previous = 0; index < segments.count; index++) {
    if (segments.liveIn(index) === 0) continue;
    table.varint(index - previous);
    table.varint(segments.liveIn(index));
    previous = index;
  }
  if (table.length === 0) return [];
  const append = (bytes: Buffer): Blob => {
    const place = log.pages.append({ kind: 'usage', length: bytes.length }, bytes);
    segments.account(place, bytes.length);
    return { place, length: bytes.length, checksum: checksum(bytes) };
  };
  const pieces: Blob[] = [];
  const list = new ByteWriter(PIECE_BYTES);
  for (let at = 0; at < table.length; at += PIECE_BYTES) {
    const piece = append(table.view().subarray(at, at + PIECE_BYTES));
    pieces.push(piece);
    for (const field of [piece.place, piece.length, piece.checksum]) list.varint(field);
  }
  return [append(list.view()), ...pieces];
}

function readBlob(log: Log, blob: Blob): Promise<Buffer | undefined> {
  return log.readVerified(blob).catch(unlessDamaged);
}

/** Fills in the segments, and returns the blobs that it read; nothing if one is damaged. */
export async function readUsage(log: Log, root: Blob): Promise<Blob[] | undefined> {
  if (root.place === 0) return [];
  const list = await readBlob(log, root);
  if (!list) return undefined;
  const pieces: Blob[] = [];
  for (const input = new ByteReader(list); !input.done;) {
    pieces.push({ place: input.varint(), length: input.varint(), checksum: input.varint() });
  }
  const parts = await Promise.all(pieces.map((piece) => readBlob(log, piece)));
  if (!parts.every((part) => part !== undefined)) return undefined;
  for (let index = 0, input = new ByteReader(Buffer.concat(parts)); !input.done;) {
    log.segments.setLive((index += input.varint()), input.varint());
  }
  for (const { place, length } of [root, ...pieces]) log.segments.account(place, length);
  return [root, ...pieces];
}
