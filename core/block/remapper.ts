import { allFinished } from '../runtime/async.js';
import { StackError } from '../runtime/errors.js';
import { type BlockDevice, type BlockIo, type Extent, partOf, type WriteKind } from './block-device.js';
import { extentsOfParts } from './extents.js';

const MAX_PIECES_AT_ONCE = 256;

/** Where the first `length` bytes of a range are. */
export interface Place {
  device: BlockDevice;
  offset: number;
  length: number;
}

/** `from` is where the piece starts in its request. */
export type PlaceIo = (place: Place, from: number) => Promise<void>;

/** The base of targets that only send each part of a request somewhere else. */
export abstract class Remapper implements BlockIo {
  protected abstract readonly devices: readonly BlockDevice[];
  /** Locates as much of the range as lies together. */
  protected abstract locate(offset: number, length: number): Place;
  protected onFailure?(device: BlockDevice): void;

  read(offset: number, into: Buffer): Promise<void> {
    return this.split(offset, into.length, (place, from) =>
      place.device.read(place.offset, partOf(into, from, place.length)),
    );
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.split(offset, data.length, (place, from) =>
      place.device.write(place.offset, partOf(data, from, place.length), writeKind),
    );
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.splitRange(offset, length, (place) => place.device.writeZeroes(place.offset, place.length, mayUnmap));
  }

  discard(offset: number, length: number): Promise<void> {
    return this.splitRange(offset, length, (place) => place.device.discard(place.offset, place.length));
  }

  flush(): Promise<void> {
    return allFinished([...new Set(this.devices)].map((device) => this.watched(device, device.flush())));
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return extentsOfParts(this.placesIn(offset, offset + length), async (place) =>
      isInside(place) ? place.device.extents(place.offset, place.length) : [{ length: place.length, hole: false }],
    );
  }

  /** For requests without data, which a target may be able to send in fewer pieces. */
  protected splitRange(offset: number, length: number, piece: PlaceIo): Promise<void> {
    return this.split(offset, length, piece);
  }

  protected send(place: Place, from: number, piece: PlaceIo): Promise<void> {
    if (isInside(place)) return this.watched(place.device, piece(place, from));
    return Promise.reject(new StackError('EIO', 'this range maps past the end of the device below'));
  }

  private *placesIn(start: number, end: number): Generator<Place> {
    while (start < end) {
      const place = this.locate(start, end - start);
      yield place;
      start += place.length;
    }
  }

  private watched(device: BlockDevice, request: Promise<void>): Promise<void> {
    if (this.onFailure) request.catch(({ code }: StackError) => code === 'ENOTSUP' || this.onFailure!(device));
    return request;
  }

  private split(offset: number, length: number, piece: PlaceIo): Promise<void> {
    const first = this.locate(offset, length);
    return first.length === length ? this.send(first, 0, piece) : this.sendAll(offset, length, piece);
  }

  private async sendAll(offset: number, length: number, piece: PlaceIo): Promise<void> {
    for (let from = 0; from < length;) {
      const pieces: Promise<void>[] = [];
      while (from < length && pieces.length < MAX_PIECES_AT_ONCE) {
        const place = this.locate(offset + from, length - from);
        pieces.push(this.send(place, from, piece));
        from += place.length;
      }
      await allFinished(pieces);
    }
  }
}

function isInside({ device, offset, length }: Place): boolean {
  return offset + length <= device.size;
}
