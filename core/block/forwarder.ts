import type { Pipe } from '../runtime/pipe.js';
import type { BlockIo, Extent, WriteKind } from './block-device.js';

export type IoKind = 'read' | 'write' | 'discard' | 'flush' | 'extents';

/** One request, ready to be sent to any device at any offset, any number of times. */
export type Operation<T> = (device: BlockIo, offset: number) => Promise<T>;

/** The base of layers that treat every kind of request alike. Writing zeros counts as a write. */
export abstract class Forwarder implements BlockIo {
  protected abstract forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T>;

  read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.forward('read', offset, into.length, (device, at) => device.read(at, into, pipe?.emptied()));
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.forward('write', offset, data.length, (device, at) => device.write(at, data, writeKind));
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.forward('write', offset, length, (device, at) => device.writeZeroes(at, length, mayUnmap));
  }

  discard(offset: number, length: number): Promise<void> {
    return this.forward('discard', offset, length, (device, at) => device.discard(at, length));
  }

  flush(): Promise<void> {
    return this.forward('flush', 0, 0, (device) => device.flush());
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.forward('extents', offset, length, (device, at) => device.extents(at, length));
  }
}
