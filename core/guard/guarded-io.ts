import { type BlockIo, type Extent, SECTOR, type WriteKind } from '../block/block-device.js';
import { Realigned } from '../block/realigned.js';
import type { Route } from './route.js';
import type { WriteGuard } from './write-guard.js';

/**
 * A disk as seen down one route. Large sectors are rewritten above the guard. Below it, two small writes down two paths
 * could undo each other, and a late one would carry old bytes of its neighbours that the guard knows nothing of.
 */
export function guardedIo(guard: WriteGuard, route: Route, sectorSize: number): BlockIo {
  const io = new GuardedIo(guard, route);
  return sectorSize > SECTOR ? new Realigned(io, sectorSize, guard.realigning) : io;
}

class GuardedIo implements BlockIo {
  constructor(
    private readonly guard: WriteGuard,
    private readonly route: Route,
  ) {}

  read(offset: number, into: Buffer): Promise<void> {
    return this.guard.read(this.route, offset, into);
  }

  write(offset: number, data: Buffer, kind?: WriteKind): Promise<void> {
    return this.guard.write(this.route, offset, data, kind);
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.guard.changeRange(this.route, offset, offset + length, mayUnmap ? 'holes' : 'zeros');
  }

  discard(offset: number, length: number): Promise<void> {
    return this.guard.changeRange(this.route, offset, offset + length, 'unknown');
  }

  flush(): Promise<void> {
    return this.guard.settler.flush(this.route);
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.guard.extents(this.route, offset, length);
  }
}
