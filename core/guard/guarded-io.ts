import { type BlockIo, type Extent, SECTOR, type WriteKind } from '../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../block/forwarder.js';
import { Realigned } from '../block/realigned.js';
import type { Pipe } from '../runtime/pipe.js';
import type { Route } from './route.js';
import { type Ticket, withdrawnOr } from './tickets.js';
import type { WriteGuard } from './write-guard.js';

/**
 * A disk as seen down one route. Large sectors are rewritten above the guard. Below it, two small writes down two paths
 * could undo each other, and a late one would carry old bytes of its neighbours that the guard knows nothing of.
 */
export function guardedIo(guard: WriteGuard, route: Route, sectorSize: number): BlockIo {
  guard.sectorSize = Math.max(guard.sectorSize, sectorSize);
  return sectorSize > SECTOR ? new LargeSectors(guard, route, sectorSize) : new GuardedIo(guard, route);
}

/** A change may wait for its sectors to be read, so it takes its ticket first. Its client may be gone by then. */
class LargeSectors extends Forwarder {
  private readonly unchanging: BlockIo;

  constructor(
    private readonly guard: WriteGuard,
    private readonly route: Route,
    private readonly sectorSize: number,
  ) {
    super();
    this.unchanging = this.realigned();
  }

  protected forward<T>(kind: IoKind, offset: number, length: number, operation: Operation<T>): Promise<T> {
    if (kind !== 'write' && kind !== 'discard') return operation(this.unchanging, offset);
    const ticket = this.guard.tickets.issue({ start: offset, end: offset + length });
    return operation(this.realigned(ticket), offset).catch((error: unknown) => {
      throw withdrawnOr(error, ticket);
    });
  }

  private realigned(ticket?: Ticket): BlockIo {
    const { guard } = this;
    return new Realigned(new GuardedIo(guard, this.route, ticket), this.sectorSize, guard.realigning);
  }
}

class GuardedIo implements BlockIo {
  constructor(
    private readonly guard: WriteGuard,
    private readonly route: Route,
    private readonly ticket?: Ticket,
  ) {}

  read(offset: number, into: Buffer, pipe?: Pipe): Promise<void> {
    return this.guard.reads.read(this.route, offset, into, pipe);
  }

  write(offset: number, data: Buffer, kind?: WriteKind): Promise<void> {
    return this.guard.write(this.route, offset, data, kind, this.ticket);
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    return this.guard.changeRange(this.route, offset, offset + length, mayUnmap ? 'holes' : 'zeros', this.ticket);
  }

  discard(offset: number, length: number): Promise<void> {
    return this.guard.changeRange(this.route, offset, offset + length, 'unknown', this.ticket);
  }

  flush(): Promise<void> {
    return this.guard.settler.flush(this.route);
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.guard.reads.extents(this.route, offset, length);
  }
}
